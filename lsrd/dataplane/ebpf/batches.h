/* Handles batches. A batch is one frame with many packets, from GRO or from a sender's segmentation
 * offload, which the kernel has yet to cut apart. docs/batching.md explains where they are sent.
 */

/* For how long after a batch its tree's other packets follow its detour, to stay in order. */
#define DETOUR_TIME_NS 100000000
/* A veth's ring has 256 slots, and those of frames that have left are freed in groups. */
#define MAX_GATHERED 224

/* Returns REPLICATE, unless the packet is first to take the detour through the punt device. The
 * kernel segments a batch there, and each segment is then forwarded from the start. */
INLINE int cut_batch(struct shared *s, const struct packet *p, bool needs_singles)
{
	__u64 *until = &s->detours[p->entry.counter % DETOURS];
	if (unlikely(needs_singles && p->packets > 1)) {
		if (p->is_segment) /* the kernel has left it whole */
			return PUNT;
		*until = s->time_of_tick + DETOUR_TIME_NS;
	}
	return unlikely(s->time_of_tick < *until) && !p->is_segment ? SEGMENT : REPLICATE;
}

/* Tells whether a packet that is about to be copied is first to pass through the gathering device,
 * which gatherer.py explains. A sender's own batch goes there only so as not to overtake others.
 * When the device is full, a packet does overtake them, since it would otherwise be lost. */
INLINE bool must_gather(struct __sk_buff *skb, struct shared *s, const struct packet *p)
{
	if (p->entry.protection || !p->entry.out_branches || FIELD(skb, pkt_type) == PACKET_HOST)
		return false;
	if (s->time_of_tick > s->gathering_until) /* any that are still counted have been lost */
		s->being_gathered = 0;
	if (p->packets == 1)
		s->gathering_until = s->time_of_tick + DETOUR_TIME_NS;
	if (s->being_gathered >= MAX_GATHERED || (p->packets > 1 && s->being_gathered <= 0))
		return false;
	__sync_fetch_and_add(&s->being_gathered, 1);
	return true;
}

/* Makes a batch that arrived with labels fit to be segmented, and keeps only the last `keep` bytes
 * of its label stack.
 *
 * The kernel can segment a labelled frame only if it takes the labels for part of the link's
 * header, as it does after bpf_skb_change_head. So all labels are removed, and those to keep are
 * put back that way. They are removed in the guise of VLAN tags, because bpf_skb_adjust_room would
 * clear the count of segments, which is what a link's gso_max_segs is compared with.
 * shrink() explains the two further tags. */
VERIFIED_ONCE int expose_ip(struct __sk_buff *skb, struct packet *p, __u64 keep)
{
	if (!p)
		return -1;
	__u8 header[ETH_HLEN + LABEL * MAX_STACK];
	__u64 labels = (p->payload - ETH_HLEN) / LABEL;
	OPAQUE(labels);
	__be16 vlan = be16(ETH_P_8021Q), ip = p->is_ipv6 ? be16(ETH_P_IPV6) : be16(ETH_P_IP);
	p->is_labelled_batch = false;
	p->stack_bytes = keep;
	if (labels > MAX_STACK || keep > LABEL * MAX_STACK ||
	    bpf_skb_load_bytes(skb, p->payload - keep - ETH_HLEN, header, ETH_HLEN + keep) ||
	    bpf_skb_load_bytes(skb, 0, header, ETH_HLEN))
		return -1;
	long failed = bpf_skb_store_bytes(skb, p->payload - sizeof ip, &ip, sizeof ip, 0);
#pragma nounroll
	for (__u64 i = 0; i < labels; i++)
		failed |= bpf_skb_store_bytes(skb, 2 * ETH_ALEN + LABEL * i, &vlan, sizeof vlan, 0);
	failed |= bpf_skb_vlan_push(skb, vlan, 0) | bpf_skb_vlan_push(skb, vlan, 0);
#pragma nounroll
	for (__u64 i = 0; i < labels + 2; i++)
		failed |= bpf_skb_vlan_pop(skb);
	return failed || (keep && (bpf_skb_change_head(skb, keep, 0) ||
				   bpf_skb_store_bytes(skb, 0, header, ETH_HLEN + keep, 0)));
}
