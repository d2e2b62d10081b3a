/* Makes and sends a packet's copies: the push, swap or pop of each, and its TTL. This is the
 * kernel's counterpart of lsrd/forwarding/replicator.py.
 *
 * Headers are written in place. The kernel gives a program that does so a private copy of the
 * frame, at the start and after each clone, so a capture sees every copy as it left.
 */

#define RUN 8 /* the most copies that one call of send_run() makes */

enum copy { UNWANTED, SENT, SENT_BY_REDIRECT };

/* Tells whether a branch leads to the neighbour that the packet came from. */
INLINE bool leads_back(const struct branch *branch, const struct packet *p)
{
	const __u16 *a = (const __u16 *)branch->ethernet.h_dest, *b = p->sender;
	return branch->ifindex == p->port.ifindex &&
	       (!(branch->flags & HAS_MAC) || !((a[0] ^ b[0]) | (a[1] ^ b[1]) | (a[2] ^ b[2])));
}

INLINE long write_ethertype(struct __sk_buff *skb, const struct packet *p)
{
	struct ethhdr *ethernet = in_place(skb, 0, ETH_HLEN);
	if (!ethernet)
		return -1;
	ethernet->h_proto = p->is_ipv6 ? be16(ETH_P_IPV6) : be16(ETH_P_IP);
	return 0;
}

/* Removes bytes from behind the Ethernet header. The kernel shrinks only a frame that it takes for
 * IP, and a program cannot set skb->protocol. But pushing a VLAN tag into the frame and popping it
 * again sets that field from the ethertype. It takes two of each, because the first tag goes only
 * into the frame's metadata. */
INLINE long shrink(struct __sk_buff *skb, const struct packet *p, __u32 bytes)
{
	__be16 vlan = be16(ETH_P_8021Q);
	__u64 flags = BPF_F_ADJ_ROOM_FIXED_GSO | BPF_F_ADJ_ROOM_NO_CSUM_RESET;
	return write_ethertype(skb, p) || bpf_skb_vlan_push(skb, vlan, 0) ||
	       bpf_skb_vlan_push(skb, vlan, 0) || bpf_skb_vlan_pop(skb) || bpf_skb_vlan_pop(skb) ||
	       bpf_skb_adjust_room(skb, -bytes, BPF_ADJ_ROOM_MAC, flags);
}

/* Makes the label stack this many bytes long. Growing by bpf_skb_adjust_room would lose packets
 * that are still to be segmented, so bpf_skb_change_head is used. A frame that has grown this way
 * cannot shrink again, which is why the branches with the fewest labels come first. */
INLINE long resize_stack(struct __sk_buff *skb, struct packet *p, __u32 bytes)
{
	if (bytes > p->stack_bytes ? bpf_skb_change_head(skb, bytes - p->stack_bytes, 0) :
				 bytes < p->stack_bytes && shrink(skb, p, p->stack_bytes - bytes))
		return -1;
	p->stack_bytes = bytes;
	return 0;
}

/* The checksum is adjusted and not recomputed, so a damaged header stays detectable (RFC 1624). */
INLINE long write_ip_ttl(struct __sk_buff *skb, const struct packet *p, __u32 offset, __u8 ttl)
{
	struct ipv4 *ip = in_place(skb, offset, sizeof *ip);
	if (!ip)
		return -1;
	if (p->is_ipv6) {
		((struct ipv6 *)ip)->hop_limit = ttl;
		return 0;
	}
	__u32 sum = 0xFFFF + be16(p->v4.checksum) + (p->v4.ttl << 8) - (ttl << 8);
	sum -= sum >= 0xFFFF ? 0xFFFF : 0;
	sum -= sum >= 0xFFFF ? 0xFFFF : 0;
	ip->checksum = ttl == p->v4.ttl ? p->v4.checksum : be16(sum);
	ip->ttl = ttl;
	return 0;
}

/* Makes the headers writable. A card may put only Ethernet's header in the frame's linear part. */
INLINE void pull_headers(struct __sk_buff *skb, const struct packet *p)
{
	if (unlikely(!in_place(skb, p->top, sizeof p->v4)))
		bpf_skb_pull_data(skb, p->top + sizeof p->v4);
}

/* Removes all labels at the end of an LSP, so that the kernel can route the packet. */
VERIFIED_ONCE int strip_labels(struct __sk_buff *skb, struct packet *p)
{
	if (!p)
		return -1;
	pull_headers(skb, p);
	return shrink(skb, p, p->payload - ETH_HLEN) || write_ip_ttl(skb, p, ETH_HLEN, p->ttl);
}

/* Lowers or restores the TTL of the header under the branch's labels. The new TTL goes in a copy's
 * outermost header, unless that header's own is lower. A header under pushed labels keeps its
 * own. */
INLINE long write_inner_ttl(struct __sk_buff *skb, struct packet *p, __u32 offset, bool lowered)
{
	if (lowered == p->is_lowered)
		return 0;
	p->is_lowered = lowered;
	__u8 ttl = lowered && p->ttl <= p->inner_ttl ? p->ttl - 1 : p->inner_ttl;
	if (p->top < p->payload) {
		__u8 *shim = in_place(skb, offset, LABEL);
		if (!shim)
			return -1;
		shim[3] = ttl;
		return 0;
	}
	return write_ip_ttl(skb, p, offset, ttl);
}

/* Writes the group's MAC (RFC 1112, 6.4; RFC 2464, 7), or else the broadcast MAC. */
INLINE void address_to_group(void *mac, const struct packet *p)
{
	__be16 *head = mac;
	__be32 *tail = mac + 2;
	if (p->is_ipv6) {
		*head = 0x3333;
		*tail = p->v6.flow.group.words[3];
	} else if (be32(p->v4.destination) >> 28 == 14) {
		*head = be16(0x0100);
		*tail = be32(0x5E000000) | (p->v4.destination & be32(0x7FFFFF));
	} else {
		*head = 0xFFFF;
		*tail = ~0;
	}
}

INLINE void cut_padding(struct __sk_buff *skb, struct packet *p)
{
	if (unlikely(p->padding)) {
		bpf_skb_change_tail(skb, p->end, 0);
		p->padding = 0;
	}
}

INLINE void write_macs(void *frame, const struct branch *branch)
{
	const void *macs = &branch->ethernet;
	*(__u64 *)frame = *(const __u64 *)macs;
	*(__u32 *)(frame + 8) = *(const __u32 *)(macs + 8);
}

/* Gives the frame the Ethernet header, the labels, the control word and the TTL of one branch. */
INLINE long rewrite(struct __sk_buff *skb, struct packet *p, const struct branch *branch)
{
	__u32 depth = branch->depth & 3, inner = p->payload - p->top;
	__u32 pushed = LABEL * depth + CONTROL_WORD * (branch->flags / IS_NUMBERED & 1);
	cut_padding(skb, p);
	if ((unlikely(p->is_labelled_batch) && expose_ip(skb, p, inner)) ||
	    resize_stack(skb, p, pushed + inner))
		return -1;
	void *frame = in_place(skb, 0, ETH_HLEN + LABEL * MAX_DEPTH);
	if (!frame)
		return -1;
	write_macs(frame, branch);
	if (!(branch->flags & HAS_MAC))
		address_to_group(frame, p);
	if (depth || inner) /* a plain copy already has the ethertype of its IP version */
		((struct ethhdr *)frame)->h_proto = branch->ethernet.h_proto;
	__be32 *labels = frame + ETH_HLEN, bits = be32(p->traffic_class << 9 | (__u8)(p->ttl - 1));
	__be32 last = inner ? bits : bits | be32(BOTTOM);
#pragma unroll
	for (int i = 0; i < MAX_DEPTH; i++)
		if (i < depth)
			labels[i] = branch->labels[i] | (i + 1 == depth ? last : bits);
	if (unlikely(branch->flags & IS_NUMBERED)) { /* RFC 8964, section 4.2.1 */
		__be32 *word = in_place(skb, ETH_HLEN + pushed - CONTROL_WORD, CONTROL_WORD);
		if (!word)
			return -1;
		*word = be32(p->sequence);
	}
	return write_inner_ttl(skb, p, ETH_HLEN + pushed, !depth);
}

/* Tells whether this router is still a port's DR. Another takes over when the Hellos stop. */
INLINE bool has_lease(const struct shared *s, __u16 port)
{
	__u64 until = s->leases[port % MAX_PORTS];
	return !until || bpf_ktime_get_ns() < until;
}

/* Tells whether an interface is to get no plain copy of the packet, whatever the entry says. */
VERIFIED_ONCE int is_withheld(struct packet *p, __u32 ifindex)
{
	struct shared *s = get_shared();
	if (!p)
		return false;
	struct flow_on_link key = { flow_of(p), ifindex };
	return bpf_map_lookup_elem(&blocked, &key) || (s && is_native(s, &key));
}

/* Gives a copy its HTB class, and tells whether it must leave as a clone. The original can belong to
 * a socket behind a veth, and then one full queue would slow the sender down for all branches. */
INLINE bool set_class(struct __sk_buff *skb, const struct shared *s, const struct packet *p,
		      const struct branch *branch)
{
	bool is_shaped = s->is_shaped[branch->port % MAX_PORTS];
	__u32 default_class = !is_shaped ? 0 : p->is_message ? MESSAGE_CLASS : UNRESERVED_CLASS;
	FIELD(skb, priority) = branch->resource ?: default_class;
	return is_shaped;
}

INLINE int send_copy(struct __sk_buff *skb, const struct shared *s, struct packet *p, __u32 number,
		     bool is_last)
{
	__u32 index = p->entry.first + p->entry.in_branches + number, inner = p->payload - p->top;
	struct branch *branch = bpf_map_lookup_elem(&branches, &index);
	if (!branch || (p->entry.flags & SPLIT_HORIZON && leads_back(branch, p)))
		return UNWANTED;
	if (!branch->depth && unlikely(p->is_redundant))
		return SENT;
	if (!branch->depth && !inner) {
		if (branch->ifindex == p->source_edge || !has_lease(s, branch->port))
			return UNWANTED;
		if (unlikely(!p->is_valid_ip)) { /* RFC 3032, section 2.2 */
			count_drop(p, MALFORMED);
			return SENT;
		}
		if (unlikely(s->blocks || s->time_of_tick < s->native_until) &&
		    is_withheld(p, branch->ifindex))
			return SENT;
	}
	if (inner + p->longest > branch->max_payload) {
		count_drop(p, TOO_BIG);
		return SENT;
	}
	if (rewrite(skb, p, branch)) {
		count_drop(p, SEND_FAILED);
		return SENT;
	}
	if (unlikely(branch->ifindex == LOOPBACK_INDEX)) {
		deliver_to_programs(skb, p, branch->port);
		return SENT;
	}
	if (!set_class(skb, s, p, branch) && is_last) {
		bpf_redirect(branch->ifindex, 0);
		return SENT_BY_REDIRECT;
	}
	if (bpf_clone_redirect(skb, branch->ifindex, 0))
		count_drop(p, SEND_FAILED);
	return SENT;
}

/* Sends a run of copies. Linux 6.1 cannot verify one loop over all the branches. */
VERIFIED_ONCE int send_run(struct __sk_buff *skb, struct packet *p, __u32 first)
{
	struct shared *s = get_shared();
	if (!p)
		return UNWANTED;
	int result = UNWANTED;
#pragma nounroll
	for (__u32 i = 0; s && i < RUN && first + i + 1 < p->entry.out_branches; i++)
		result |= send_copy(skb, s, p, first + i, false);
	return result;
}

INLINE int send_later_runs(struct __sk_buff *skb, struct packet *p)
{
	int result = UNWANTED;
	for (__u32 i = RUN; i < MAX_FAN_OUT && i + 1 < p->entry.out_branches; i += RUN)
		result |= send_run(skb, p, i);
	return result;
}

/* Sends a copy on each out-branch. If it returns NO_OUT_BRANCH, the packet is unchanged. With
 * `is_final`, no other copy follows these. */
INLINE int replicate(struct __sk_buff *skb, const struct shared *s, struct packet *p, bool is_final)
{
	if (!p->entry.out_branches)
		return NO_OUT_BRANCH;
	pull_headers(skb, p);
	p->stack_bytes = p->payload - ETH_HLEN;
	if (p->top < p->payload) {
		p->inner_ttl = shim_at(skb, p->top);
		p->is_message = shim_at(skb, p->payload - LABEL) >> 12 == X;
	} else {
		p->inner_ttl = ip_ttl(p);
	}
	int result = p->entry.out_branches > 1 ? send_run(skb, p, 0) : UNWANTED;
	if (p->entry.out_branches > 1 + RUN)
		result |= send_later_runs(skb, p);
	result |= send_copy(skb, s, p, p->entry.out_branches - 1, is_final);
	return result & SENT_BY_REDIRECT ? REDIRECTED : result ? COPIED : NO_OUT_BRANCH;
}
