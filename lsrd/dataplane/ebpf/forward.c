/* lsrd's fast path: the eBPF program that forwards frames at tc ingress.
 *
 * It makes the decisions of lsrd/forwarding/forwarder.py, in the same order. A packet that needs
 * the daemon is punted unchanged and uncounted, and that forwarder handles it from the start. These
 * are control messages, packets with no entry or with a Router Alert, packets to be fragmented, and
 * a sample of the unwanted ones.
 */

#include "kernel.h"
#include "layout.h"
#include "packet.h"
#include "batches.h"
#include "local.h"
#include "copies.h"
#include "protection.h"
#include "lookup.h"
#include "bier.h"

/* The loader checks the version. The other members only put their types into the BTF, for tests. */
const struct {
	enum constant version;
	enum action action;
	enum entry_flag entry_flag;
	enum protection_flag protection_flag;
	enum branch_flag branch_flag;
	enum port_flag port_flag;
	struct bit_slot bit_slot;
	enum question_kind question_kind;
	enum queue_class queue_class;
	enum drop drop;
	enum queue queue;
	enum reserved_label reserved_label;
	enum space space;
} layout SEC(".rodata") = { VERSION };

/* Lets the kernel's stack have a frame too. Where another tcx program exists, this program is
 * attached twice (see tcx.py). So the frame is stamped, and the second run does not count or
 * deliver it again. The lease makes the stamp unique to this daemon. */
INLINE int pass_to_stack(struct __sk_buff *skb, const struct shared *s)
{
	FIELD(skb, cb[3]) = s->table_lease;
	FIELD(skb, cb[4]) = FIELD(skb, ifindex);
	return TC_ACT_UNSPEC;
}

INLINE bool is_stamped(struct __sk_buff *skb, const struct shared *s)
{
	return FIELD(skb, cb[3]) == (__u32)s->table_lease && FIELD(skb, cb[4]) == FIELD(skb, ifindex);
}

/* Sends a frame to the daemon, with its queue, port and serial number in the mark. */
INLINE int punt(struct __sk_buff *skb, struct shared *s, const struct packet *p, int verdict)
{
	enum queue queue = verdict != MESSAGE ? DATA : p->port.is_edge ? EDGE_MESSAGES : MESSAGES;
	__u32 mark = punt_mark(s, queue, p->arrival, p->packets);
	if (verdict == PUNT || (verdict == MESSAGE && (p->is_labelled || p->has_been_shown))) {
		FIELD(skb, mark) = mark;
		return bpf_redirect(s->punt_device, 0);
	}
	clone_marked(skb, mark, s->punt_device, 0); /* the kernel's stack needs the frame too */
	return pass_to_stack(skb, s);
}

INLINE bool carries_echo(struct __sk_buff *skb, struct packet *p)
{
	return is_ip(skb, p) && is_echo(p);
}

SEC("tc")
int lsrd_forward(struct __sk_buff *skb)
{
	struct shared *s = get_shared();
	if (!s)
		return TC_ACT_UNSPEC;
	/* The daemon's sockets have seen a punted frame by now, and the stack must not. */
	if (unlikely(FIELD(skb, mark) >> QUEUE_SHIFT) && FIELD(skb, ifindex) == s->punt_peer)
		return TC_ACT_STOLEN;
	if (coarse_now(s) > s->table_lease || is_stamped(skb, s))
		return TC_ACT_UNSPEC;
	if (unlikely(FIELD(skb, mark) == FOR_THE_STACK)) {
		FIELD(skb, mark) = 0;
		return pass_to_stack(skb, s);
	}
	struct packet p = {};
	int verdict = read_frame(skb, s, &p);
	for (int i = 0; i <= MAX_STACK && verdict == LOOK_AGAIN; i++)
		verdict = look_up(skb, &p);
	if (unlikely(p.port.flags & GATHERS) && (verdict == REPLICATE || verdict == SEGMENT) &&
	    must_gather(skb, s, &p)) {
		FIELD(skb, mark) = p.port.ifindex;
		return bpf_redirect(s->gatherer, 0);
	}
	if (unlikely(verdict == SWITCH_BIER) && (verdict = switch_bier(skb, &p)) == LOOK_AGAIN)
		verdict = look_up(skb, &p);
	if (verdict == REPLICATE && imposes(&p) && must_punt_at_ingress(skb, &p))
		verdict = PUNT;
	if (verdict == REPLICATE) {
		if (p.entry.flags & SKIPS_SOURCE_EDGE && p.entry.flags & SOME_PLAIN && p.is_valid_ip)
			p.source_edge = edge_of_source(&p);
		verdict = replicate(skb, s, &p, !imposes(&p));
		if (imposes(&p))
			verdict = impose_bier(skb, &p);
		if (verdict == NO_OUT_BRANCH && !(p.entry.protection & (MERGES | NUMBERS)))
			verdict = carries_echo(skb, &p) ? PUNT : drop_or_punt(&p, NO_OUT_BRANCH);
		if (verdict != PUNT)
			count(&p, p.entry.counter, p.bytes);
	} else if (verdict == TTL_EXPIRED && (carries_echo(skb, &p) || may_punt_expired(skb, &p))) {
		verdict = PUNT;
	} else if (verdict == POP_AND_ROUTE && p.ttl <= 1 && may_punt_expired(skb, &p)) {
		verdict = PUNT;
	}
	if (unlikely(p.is_labelled_batch) && (verdict == SEGMENT || verdict == PUNT) &&
	    expose_ip(skb, &p, p.payload - ETH_HLEN))
		verdict = SEND_FAILED;
	if (verdict == SEGMENT) {
		FIELD(skb, mark) = p.port.ifindex;
		return bpf_redirect(s->segmenter, 0);
	}
	if (verdict == MESSAGE || verdict == PUNT || verdict == PUNT_COPY)
		return punt(skb, s, &p, verdict);
	if (p.pops)
		count_pops(&p);
	if (verdict == REDIRECTED)
		return TC_ACT_REDIRECT;
	if (verdict == COPIED)
		return TC_ACT_SHOT;
	if (verdict == NOT_OURS)
		return p.has_been_shown ? TC_ACT_SHOT : TC_ACT_UNSPEC;
	if (verdict == POP_AND_ROUTE)
		return strip_labels(skb, &p) ? TC_ACT_SHOT : pass_to_stack(skb, s);
	count_drop(&p, verdict);
	/* Plain IP that is not forwarded may still be for one of this machine's own sockets. */
	return p.is_labelled || p.has_been_shown ? TC_ACT_SHOT : pass_to_stack(skb, s);
}

/* Runs on IP at tc egress. It gives lsrd_forward, on the loopback interface, a clone of the multicast and
 * broadcast that the router's own programs send. The clone's source MAC names this interface. */
SEC("tc")
int lsrd_tap(struct __sk_buff *skb)
{
	if (FIELD(skb, ingress_ifindex) || FIELD(skb, mark) == OUR_MARK || FIELD(skb, vlan_present))
		return TC_ACT_UNSPEC;
	bool is_ipv6 = FIELD(skb, protocol) == be16(ETH_P_IPV6);
	__u32 at = is_ipv6 ? offsetof(struct ipv6, flow.group) : offsetof(struct ipv4, destination);
	if (shim_at(skb, ETH_HLEN + at) >> 24 < (is_ipv6 ? 0xFF : 224))
		return TC_ACT_UNSPEC;
	struct shared *s = get_shared();
	__u32 ifindex = FIELD(skb, ifindex);
	__be16 own[ETH_ALEN / 2], named[] = { SENT_BY_PROGRAM, be16(ifindex >> 16), be16(ifindex) };
	if (!s || coarse_now(s) > s->table_lease || bpf_skb_load_bytes(skb, ETH_ALEN, own, ETH_ALEN) ||
	    bpf_skb_store_bytes(skb, ETH_ALEN, named, ETH_ALEN, 0))
		return TC_ACT_UNSPEC;
	bpf_clone_redirect(skb, LOOPBACK_INDEX, BPF_F_INGRESS);
	bpf_skb_store_bytes(skb, ETH_ALEN, own, ETH_ALEN, 0);
	return TC_ACT_UNSPEC;
}

/* Runs at the far end of the gathering device, and sends every frame back. */
SEC("tc")
int lsrd_reflect(struct __sk_buff *skb)
{
	struct shared *s = get_shared();
	if (s)
		__sync_fetch_and_sub(&s->being_gathered, 1);
	return bpf_redirect(FIELD(skb, ifindex), 0);
}

/* Is attached to nothing. The daemon runs it to use a protected stream's state. */
SEC("tc")
int lsrd_decide(struct __sk_buff *skb)
{
	struct question question;
	return bpf_skb_load_bytes(skb, ETH_HLEN, &question, sizeof question) ? 0 : answer(&question);
}

char licence[] SEC("license") = "GPL";
