/* Finds a packet's forwarding entry, makes the RPF and TTL checks, and returns a verdict. */

/* The punt limit. It is well below the daemon's REPORT_INTERVAL, so that jitter never makes the
 * daemon skip a report. */
#define PUNT_INTERVAL_NS 100000000
/* The punt limit for a packet that some branch wants, while the daemon has a backlog. The daemon
 * may be frozen or gone, and the stream must not wait for it. */
#define BACKLOG_PUNT_INTERVAL_NS 30000000000
/* See must_keep_order(). So many packets always fit the daemon's queue. */
#define SHORT_BACKLOG 512
#define SHORT_BACKLOG_TIME_NS 1000000000

/* Tells whether the punt limit allows another packet of this stream, port and sender. */
VERIFIED_ONCE int may_punt_stream(struct packet *p, __u32 stream, __u64 interval)
{
	if (!p)
		return false;
	struct punt_key key = { stream, p->port.number };
	__builtin_memcpy(key.sender, p->sender, ETH_ALEN);
	__u64 now = bpf_ktime_get_ns(), *last = bpf_map_lookup_elem(&punt_times, &key);
	if (last && now - *last < interval)
		return false;
	bpf_map_update_elem(&punt_times, &key, &now, BPF_ANY);
	return true;
}

INLINE bool may_punt(struct packet *p, __u64 interval)
{
	return may_punt_stream(p, p->entry.counter, interval);
}

VERIFIED_ONCE int may_punt_flow(struct packet *p)
{
	if (!p)
		return false;
	struct flow flow = flow_of(p);
	__u32 hash = 0;
	for (int i = 0; i < 4; i++)
		hash = (hash * 31 + flow.source.words[i]) * 0x9E3779B1 + flow.group.words[i];
	return may_punt_stream(p, hash, PUNT_INTERVAL_NS);
}

/* Drops a packet, or punts a sample so that the daemon can report it. */
INLINE int drop_or_punt(struct packet *p, enum drop reason)
{
	if (p->port.is_edge)
		return p->port.flags & REPORTS_DROPS && may_punt_flow(p) ? PUNT : reason;
	return may_punt(p, PUNT_INTERVAL_NS) ? PUNT : reason;
}

/* Returns how many packets have been punted since the daemon last had none left to handle. */
INLINE __u32 backlog(const struct shared *s)
{
	return (s->last_punted - s->last_handled) & SERIAL_MASK;
}

/* Tells whether to punt a packet so that it cannot overtake earlier ones. A new entry's packets are
 * punted until the daemon has no backlog. The deadline is for a stream that is too fast for Python
 * to catch up with. A short backlog shows that the daemon only waits for a CPU, so it gets longer. */
INLINE bool must_keep_order(const struct shared *s, struct entry *entry)
{
	if (!entry->punt_until)
		return false;
	__u32 waiting = backlog(s);
	__u64 extra = waiting < SHORT_BACKLOG ? SHORT_BACKLOG_TIME_NS : 0;
	if (waiting && bpf_ktime_get_ns() < entry->punt_until + extra)
		return true;
	entry->punt_until = 0;
	return false;
}

/* Returns the ifindex of the edge that the packet's source is behind, or 0. */
VERIFIED_ONCE int edge_of_source(struct packet *p)
{
	if (!p)
		return 0;
	struct prefix key = { WHOLE_PREFIX, p->is_ipv6, 0, mapped(p->v4.source) };
	if (p->is_ipv6)
		key.address = p->v6.flow.source;
	__u32 *ifindex = bpf_map_lookup_elem(&sources, &key);
	return ifindex ? *ifindex : 0;
}

/* Tells whether the policy of every port, or that of the packet's own, denies its group. */
VERIFIED_ONCE int is_denied(struct __sk_buff *skb, struct packet *p)
{
	if (!p)
		return false;
	if (!is_ip(skb, p))
		return false;
	struct prefix key = { WHOLE_PREFIX, p->is_ipv6, 0, mapped(p->v4.destination) };
	if (p->is_ipv6)
		key.address = p->v6.flow.group;
	__u32 *denied = bpf_map_lookup_elem(&policy, &key);
	if (denied && *denied)
		return true;
	key.scope = p->port.number + 1;
	denied = bpf_map_lookup_elem(&policy, &key);
	return denied && *denied;
}

/* Like is_denied(), but it looks under the control word of a hitless stream's packet. */
INLINE bool is_denied_under_label(struct __sk_buff *skb, struct packet *p, const struct entry *entry)
{
	bool has_word = entry && entry->protection & HITLESS && p->top == p->payload &&
			shim_at(skb, p->payload) < SEQUENCE_NUMBERS;
	p->payload += CONTROL_WORD * has_word;
	bool is_forbidden = is_denied(skb, p);
	p->payload -= CONTROL_WORD * has_word;
	p->is_valid_ip &= !has_word;
	return is_forbidden;
}

/* Tells whether to punt a labelled unicast packet whose TTL has expired, so that the daemon can
 * tell its sender. A token bucket limits these, since traceroute sends its probes in bursts. */
VERIFIED_ONCE int may_punt_expired(struct __sk_buff *skb, struct packet *p)
{
	struct shared *s = get_shared();
	if (!p)
		return false;
	if (!s || !p->is_labelled || !is_ip(skb, p) || !is_unicast(p))
		return false;
	__u64 now = bpf_ktime_get_ns(), cost = 1000000000 / EXPIRY_RATE;
	__u64 paid_at = (s->expiries_paid_at > now ? s->expiries_paid_at : now) + cost;
	if (paid_at > now + EXPIRY_BURST * cost)
		return false;
	s->expiries_paid_at = paid_at;
	return true;
}

INLINE bool is_in_branch(const struct packet *p, __u32 number)
{
	__u32 index = p->entry.first + number;
	struct branch *branch = bpf_map_lookup_elem(&branches, &index);
	return branch && leads_back(branch, p);
}

VERIFIED_ONCE int is_later_in_branch(struct packet *p, __u32 number)
{
	return p && is_in_branch(p, number);
}

VERIFIED_ONCE int is_any_later_in_branch(struct packet *p)
{
	if (!p)
		return false;
	for (__u32 i = 1; i < MAX_FAN_OUT && i < p->entry.in_branches; i++)
		if (is_later_in_branch(p, i))
			return true;
	return false;
}

INLINE bool is_from_in_branch(struct packet *p)
{
	if (!p->entry.in_branches)
		return p->entry.flags & ACCEPTS_ALL;
	return is_in_branch(p, 0) || is_any_later_in_branch(p);
}

INLINE bool passes_rpf(struct packet *p, const struct entry *entry)
{
	p->entry = *entry;
	return is_from_in_branch(p);
}

/* Returns the verdict for a packet that the kernel is to route. */
INLINE int leave_to_kernel(const struct packet *p, bool with_report)
{
	if (p->reached_ip && p->is_labelled)
		return with_report ? PUNT : POP_AND_ROUTE;
	return with_report ? PUNT_COPY : NOT_OURS;
}

INLINE int pop(struct packet *p)
{
	if (p->entry.action == EXIT && p->top < p->payload)
		return BROKEN_LSP;
	__u64 earlier = p->pops++;
	if (earlier >= MAX_POPS)
		return PUNT;
	p->popped_by[earlier] = p->entry.counter;
	p->popped_bytes = p->bytes;
	p->space = UNICAST;
	return LOOK_AGAIN;
}

/* Tells whether to punt a packet that exceeds some MTU: for its fragments, or as a sample. */
VERIFIED_ONCE int punts_too_big(struct __sk_buff *skb, struct packet *p)
{
	struct shared *s = get_shared();
	if (!p)
		return true;
	if (!s || (is_ip(skb, p) && !p->is_ipv6 && !(be16(p->v4.fragment) & DONT_FRAGMENT)))
		return true;
	return may_punt(p, backlog(s) ? BACKLOG_PUNT_INTERVAL_NS : PUNT_INTERVAL_NS);
}

/* Reads the IP header if the entry needs it, and punts what cannot be copied in the kernel. */
INLINE int prepare_copies(struct __sk_buff *skb, struct shared *s, struct packet *p)
{
	bool is_last_label = p->top == p->payload;
	__u8 needs_ip = IS_LEAF | USES_GROUP_MAC | (is_last_label ? SOME_PLAIN : 0);
	if (p->entry.flags & needs_ip && read_payload(skb, p)) {
		if (is_echo(p))
			return PUNT;
		if (is_last_label && p->entry.flags & ALL_PLAIN)
			trim(skb, p);
	}
	/* The kernel will not shrink a frame below an IP header. Ethernet has no such runts. */
	if (unlikely(FIELD(skb, len) < p->top + sizeof p->v4))
		return PUNT;
	/* A protected stream's packets are numbered or merged one by one. And the last packet of a
	 * batch may fit where the others do not. */
	bool is_too_big = p->payload - p->top + p->longest > p->entry.max_payload;
	int verdict = cut_batch(s, p, p->entry.protection || is_too_big);
	if (unlikely(verdict != REPLICATE))
		return verdict;
	if (unlikely(is_too_big) && punts_too_big(skb, p))
		return PUNT;
	return REPLICATE;
}

/* Like prepare_copies(), for an entry of a protected stream. */
INLINE int prepare_protected_copies(struct __sk_buff *skb, struct shared *s, struct packet *p,
				    struct stored_entry *stored)
{
	bool is_hitless = p->entry.protection & HITLESS;
	if (is_hitless && !pop_control_word(skb, p))
		return MALFORMED;
	if (p->entry.protection & MERGES && !is_ip(skb, p))
		return MALFORMED;
	int verdict = prepare_copies(skb, s, p);
	if (verdict == REPLICATE && p->entry.protection & MERGES)
		return merge(p, &stored->flow, is_hitless ? 0 : take_fingerprint(skb, p));
	if (verdict == REPLICATE && p->entry.protection & NUMBERS)
		return number(p, &stored->flow);
	return verdict;
}

/* Returns the verdict of the entry that was found, or of having none. */
INLINE int apply_entry(struct __sk_buff *skb, struct shared *s, struct packet *p,
		       struct entry *entry)
{
	if (!entry)
		return p->ttl <= 1 ? TTL_EXPIRED : PUNT;
	if (must_keep_order(s, entry))
		return PUNT;
	p->entry = *entry;
	if (p->entry.action == ROUTE || p->entry.action == WATCH)
		return leave_to_kernel(p, p->entry.action == WATCH && may_punt(p, PUNT_INTERVAL_NS));
	if (p->entry.action == LOCAL && !(p->entry.protection & HAS_BITS))
		return PUNT;
	if (!is_from_in_branch(p))
		return drop_or_punt(p, WRONG_IN_BRANCH);
	if (p->entry.flags & LEASED && !has_lease(s, p->port.number))
		return WRONG_IN_BRANCH;
	if (p->ttl > p->entry.ttl_limit)
		p->ttl = p->entry.ttl_limit;
	if (p->entry.action != FORWARD)
		return p->entry.action == LOCAL ? SWITCH_BIER : pop(p);
	if (p->ttl <= 1)
		return TTL_EXPIRED;
	if (unlikely(p->entry.protection))
		return prepare_protected_copies(skb, s, p, (struct stored_entry *)entry);
	return prepare_copies(skb, s, p);
}

/* Tells whether a broadcast is to a listed UDP port. Only a first fragment has the UDP header, so
 * later fragments are treated as their first was. */
VERIFIED_ONCE int is_listed_broadcast(struct __sk_buff *skb, struct packet *p)
{
	struct shared *s = get_shared();
	if (!p)
		return false;
	if (!s || !p->is_valid_ip || p->v4.protocol != UDP)
		return false;
	struct datagram datagram = { p->v4.source, p->v4.identification };
	__u32 fragment = be16(p->v4.fragment), udp = header_length(p);
	if (fragment & FRAGMENT_OFFSET)
		return !!bpf_map_lookup_elem(&fragmented, &datagram);
	__u16 port = shim_at(skb, p->payload + udp);
	bool listed = be16(p->v4.length) >= udp + 4 && s->broadcast_ports[port / 8] >> port % 8 & 1;
	if (fragment & MORE_FRAGMENTS && listed)
		bpf_map_update_elem(&fragmented, &datagram, &fragment, BPF_ANY);
	else if (fragment & MORE_FRAGMENTS)
		bpf_map_delete_elem(&fragmented, &datagram);
	return listed;
}

/* Tells whether an IPv6 source and group are forwarded, as lsrd/forwarding/ipv6.py does. */
INLINE bool is_routed(const struct flow *flow)
{
	__u32 source = be32(flow->source.words[0]) >> 16, group = be32(flow->group.words[0]) >> 16;
	return group >> 8 == 0xFF && (group & 15) > LINK_LOCAL_SCOPE && source >> 8 != 0 &&
	       source >> 8 != 0xFF && source >> 6 != 0xFE80 >> 6;
}

/* Does what a port's flags ask for before a flow is looked up. LOOK_AGAIN means to go on. */
VERIFIED_ONCE int screen_flow(struct __sk_buff *skb, struct packet *p)
{
	if (!p)
		return NOT_OURS;
	if (p->port.flags & IS_LOOPBACK) {
		int verdict = enter_from_program(p);
		if (verdict != LOOK_AGAIN)
			return verdict;
	} else if (p->port.flags & HAS_LISTENERS && !p->is_labelled) {
		show_to_programs(skb, p);
	}
	return p->port.flags & HAS_POLICY && is_denied(skb, p) ? DENIED : LOOK_AGAIN;
}

/* When a find_ function returns APPLY_ENTRY, it has set `entry`, to NULL if there is none. */

INLINE int find_prefix(const struct shared *s, struct packet *p, struct entry **entry)
{
	if (is_echo(p))
		return PUNT;
	struct prefix key = { WHOLE_PREFIX, false, 0, mapped(p->v4.destination) };
	*entry = bpf_map_lookup_elem(&prefixes, &key);
	p->reached_ip = true;
	/* Once the daemon is gone its labels go stale, and the kernel's own routes are safer. */
	if (!*entry || s->time_of_tick > s->prefix_lease)
		return leave_to_kernel(p, false);
	return p->is_valid_ip ? APPLY_ENTRY : MALFORMED;
}

INLINE int find_flow(struct __sk_buff *skb, struct packet *p, struct entry **entry)
{
	struct flow key = flow_of(p);
	__u32 group = be32(p->v4.destination);
	if (p->is_ipv6		? !is_routed(&key) :
	    group == 0xFFFFFFFF ? !is_listed_broadcast(skb, p) :
				  group >> 8 == 0xE00000)
		return p->is_labelled ? NO_ENTRY : NOT_OURS;
	if (!p->is_valid_ip)
		return MALFORMED;
	if (unlikely(p->port.flags)) {
		int verdict = screen_flow(skb, p);
		if (verdict != LOOK_AGAIN)
			return verdict;
	}
	*entry = bpf_map_lookup_elem(&flows, &key);
	if (*entry && (p->port.is_edge || passes_rpf(p, *entry)))
		return APPLY_ENTRY;
	key.source = (struct address){};
	struct entry *shared = bpf_map_lookup_elem(&flows, &key);
	if (!p->port.is_edge) {
		*entry = shared ?: *entry;
		return APPLY_ENTRY;
	}
	*entry = shared && passes_rpf(p, shared) ? shared : NULL;
	if (edge_of_source(p) != p->port.ifindex)
		return *entry || p->ttl > 1 ? drop_or_punt(p, FOREIGN_SOURCE) : TTL_EXPIRED;
	return APPLY_ENTRY;
}

INLINE int find_label(struct __sk_buff *skb, struct packet *p, struct entry **entry)
{
	__u32 shim = shim_at(skb, p->top), label = shim >> 12;
	if (label == X)
		return MESSAGE;
	if (p->ttl > (__u8)shim) /* a pop never raises a TTL */
		p->ttl = shim;
	p->top += LABEL;
	if (label == Y || label == Z || label == ROUTER_ALERT || label == ENTROPY_INDICATOR) {
		if (p->top == p->payload)
			return MALFORMED;
		if (label == ROUTER_ALERT) /* it is for local software (RFC 3032, section 2.1) */
			return PUNT;
		if (label == ENTROPY_INDICATOR) { /* and its entropy label (RFC 6790, 4.1) */
			p->top += LABEL;
			p->space = UNICAST;
			return LOOK_AGAIN;
		}
		p->space = label == Y ? BROADCAST : MULTICAST;
		label = shim_at(skb, p->top) >> 12;
		p->top += LABEL;
	} else if ((label == IPV4_NULL || label == IPV6_NULL) &&
		   !bpf_map_lookup_elem(&labels, &label)) {
		p->space = UNICAST;
		return LOOK_AGAIN;
	}
	if (p->top == p->payload && !p->has_bottom) /* the stack is cut short, or too deep to pop */
		return MALFORMED;
	__u32 key = p->space << LABEL_BITS | label;
	*entry = bpf_map_lookup_elem(&labels, &key);
	if (unlikely(p->port.flags & HAS_POLICY) && is_denied_under_label(skb, p, *entry))
		return DENIED;
	return APPLY_ENTRY;
}

/* Finds the entry for plain IP, or for a packet whose last label has been popped. */
INLINE int find_ip(struct __sk_buff *skb, const struct shared *s, struct packet *p,
		   struct entry **entry)
{
	if (p->is_labelled && !is_ip(skb, p))
		return MALFORMED;
	if (p->ttl > ip_ttl(p))
		p->ttl = ip_ttl(p);
	trim(skb, p);
	if (p->packets == 1)
		p->bytes = p->longest;
	return !p->is_ipv6 && is_unicast(p) ? find_prefix(s, p, entry) : find_flow(skb, p, entry);
}

/* Looks up the top label, or the IP header if no label remains, and returns a verdict. */
VERIFIED_ONCE int look_up(struct __sk_buff *skb, struct packet *p)
{
	struct shared *s = get_shared();
	if (!p)
		return NOT_OURS;
	if (!s)
		return NOT_OURS;
	struct entry *entry = NULL;
	int verdict = p->top < p->payload ? find_label(skb, p, &entry) : find_ip(skb, s, p, &entry);
	return verdict == APPLY_ENTRY ? apply_entry(skb, s, p, entry) : verdict;
}
