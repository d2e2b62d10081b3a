/* Passes streams between the router's own programs and the trees. This is the kernel's counterpart
 * of lsrd/forwarding/local.py, which explains the rules. */

#define NATIVE_TIME_NS 3000000000

/* Returns the value in `listeners` for the packet's (S, G), or else for its (*, G). */
INLINE __u32 *find_listener(const struct packet *p, __u32 ifindex)
{
	struct flow_on_link key = { flow_of(p), ifindex };
	__u32 *found = bpf_map_lookup_elem(&listeners, &key);
	key.flow.source = (struct address){};
	return found ?: bpf_map_lookup_elem(&listeners, &key);
}

/* Returns the ifindex of the edge for a source that is the router's own, or 0 for any other. */
INLINE __u32 home_of_source(const struct packet *p)
{
	struct prefix key = { WHOLE_PREFIX, p->is_ipv6, OWN_ADDRESSES, flow_of(p).source };
	__u32 *ifindex = bpf_map_lookup_elem(&sources, &key);
	return ifindex ? *ifindex : 0;
}

/* Notes that an interface, or with ANY_LINK the programs, get the flow without lsrd. */
INLINE void note_native(struct shared *s, const struct packet *p, __u32 ifindex)
{
	struct flow_on_link key = { flow_of(p), ifindex };
	__u64 until = s->time_of_tick + NATIVE_TIME_NS, *known = bpf_map_lookup_elem(&native, &key);
	if (known)
		*known = until;
	else
		bpf_map_update_elem(&native, &key, &until, BPF_ANY);
	if (ifindex != ANY_LINK)
		s->native_until = until;
}

INLINE bool is_native(const struct shared *s, const struct flow_on_link *key)
{
	__u64 *until = bpf_map_lookup_elem(&native, key);
	return until && s->time_of_tick < *until;
}

INLINE bool is_native_to_programs(const struct shared *s, const struct packet *p)
{
	struct flow_on_link key = { flow_of(p), ANY_LINK };
	return is_native(s, &key);
}

/* Sends a clone of the frame with another mark. */
INLINE long clone_marked(struct __sk_buff *skb, __u32 mark, __u32 ifindex, __u64 flags)
{
	__u32 before = FIELD(skb, mark);
	FIELD(skb, mark) = mark;
	long failed = bpf_clone_redirect(skb, ifindex, flags);
	FIELD(skb, mark) = before;
	return failed;
}

/* Takes a packet that a program has sent as if it had arrived on its source's edge. The daemon is
 * left those that need more: a copy for that edge or for another program, or fragments. */
VERIFIED_ONCE int enter_from_program(struct packet *p)
{
	struct shared *s = get_shared();
	if (!p)
		return NOT_OURS;
	__u32 home = home_of_source(p), sent_by = be16(p->sender[1]) << 16 | be16(p->sender[2]);
	struct port *port = bpf_map_lookup_elem(&ports, &home);
	if (!s || !port)
		return NOT_OURS;
	if (p->ttl > 1) {
		note_native(s, p, sent_by);
		if ((home != sent_by && home != LOOPBACK_INDEX) ||
		    (find_listener(p, ANY_LINK) && !find_listener(p, sent_by)) ||
		    (sent_by == LOOPBACK_INDEX && !p->is_ipv6 && p->longest > HOST_MTU))
			return PUNT;
	}
	__u8 has_policy = port->flags & HAS_POLICY;
	p->port = *port;
	p->port.flags = has_policy;
	return LOOK_AGAIN;
}

/* Gives a plain packet to the programs that have joined where it arrived. They get a clone, since
 * forwarding changes the frame. */
VERIFIED_ONCE int show_to_programs(struct __sk_buff *skb, struct packet *p)
{
	struct shared *s = get_shared();
	if (!p)
		return 0;
	if (s && find_listener(p, p->port.ifindex)) {
		note_native(s, p, ANY_LINK);
		p->has_been_shown = !clone_marked(skb, FOR_THE_STACK, p->port.ifindex, BPF_F_INGRESS);
	}
	return 0;
}

/* Gives the listeners a tree's copy, unless they get the packet in another way. `number` is the
 * loopback interface's port number. */
VERIFIED_ONCE int deliver_to_programs(struct __sk_buff *skb, struct packet *p, __u32 number)
{
	struct shared *s = get_shared();
	if (!p)
		return 0;
	__u32 *ifindex = find_listener(p, ANY_LINK);
	if (!s || !ifindex || home_of_source(p) || is_native_to_programs(s, p))
		return 0;
	if (*ifindex ? clone_marked(skb, FOR_THE_STACK, *ifindex, BPF_F_INGRESS) :
		       clone_marked(skb, punt_mark(s, DATA, number, p->packets), s->punt_device, 0))
		count_drop(p, SEND_FAILED);
	return 0;
}
