/* Numbers the packets of protected streams, and decides which copy the members get. This is the
 * kernel's counterpart of lsrd/forwarding/protection.py, which explains the rules.
 *
 * A stream's trees arrive on different CPUs, so its state has a lock. The daemon's slow path uses
 * the same state and the same functions, through lsrd_decide.
 */

#define MILLISECOND 1000000LL

INLINE __u32 take_number(struct numbering *numbering)
{
	return __sync_fetch_and_add(&numbering->next, 1) % SEQUENCE_NUMBERS;
}

/* Tells whether this is the first copy of a sequence number, and records it. */
INLINE bool is_first_copy(struct eliminator *eliminator, __u32 tree, __u32 sequence)
{
	__u32 now = bpf_ktime_get_ns() / MILLISECOND;
	__u32 number = sequence / BLOCK, bit = 1u << sequence % BLOCK;
	struct block *block = &eliminator->blocks[number % BLOCKS];
	bpf_spin_lock(&eliminator->lock);
	__u32 behind = (block->number - number) % (SEQUENCE_NUMBERS / BLOCK);
	__s32 age = now - block->delivered_at; /* below zero if another CPU has overtaken this one */
	bool is_new = !block->delivered || age > MEMORY_MS || age < -MEMORY_MS || behind > LATE_BLOCKS;
	bool is_first = is_new || !(behind || block->delivered & bit);
	if (is_first) {
		*block = (struct block){ number, is_new ? bit : block->delivered | bit, now };
		eliminator->in_use = tree;
	}
	bpf_spin_unlock(&eliminator->lock);
	return is_first;
}

/* Has no branch in its loop, so that the verifier has only one path to follow. */
INLINE bool has_delivered(const struct selector *selector, __u32 fingerprint)
{
	__u64 borrows = 0;
#pragma clang loop unroll_count(8)
	for (int i = 0; i < FINGERPRINTS; i++) {
		__u64 difference = selector->fingerprints[i] ^ fingerprint;
		OPAQUE(difference);
		borrows |= difference - 1;
	}
	return borrows >> 63;
}

/* Tells whether a packet's tree is in use, or now comes into use, and if so records the packet. */
INLINE bool is_selected(struct selector *selector, __u32 tree, __u32 fingerprint)
{
	__u64 now = bpf_ktime_get_ns();
	bpf_spin_lock(&selector->lock);
	__s64 silence = now - selector->delivered_at;
	bool is_switch = tree != selector->in_use;
	bool is_taken = !is_switch || !selector->in_use || silence >= SWITCH_TIME_MS * MILLISECOND;
	__s64 since = is_switch ? silence : (__s64)(now - selector->switched_at);
	bool may_be_copy = since < MAX_SKEW_MS * MILLISECOND;
	if (is_taken && may_be_copy)
		is_taken = !has_delivered(selector, fingerprint);
	if (is_taken) {
		if (is_switch && may_be_copy)
			selector->switched_at = now;
		selector->in_use = tree;
		selector->delivered_at = now;
		selector->fingerprints[selector->packets++ % FINGERPRINTS] = fingerprint;
	}
	bpf_spin_unlock(&selector->lock);
	return is_taken;
}

/* Appends up to SAMPLE bytes of the frame, padded with zeros, to a fingerprint. */
INLINE __u64 add_sample(struct __sk_buff *skb, __u64 fingerprint, __u32 offset, __u64 length)
{
	__be32 words[SAMPLE / 4] = {};
	__u64 last = length - 1;
	OPAQUE(last);
	if (last < SAMPLE)
		bpf_skb_load_bytes(skb, offset, words, last + 1);
#pragma unroll
	for (int i = 0; i < SAMPLE / 4; i++)
		fingerprint = (fingerprint << 32 | be32(words[i])) % FINGERPRINT_PRIME;
	return fingerprint;
}

VERIFIED_ONCE int take_fingerprint(struct __sk_buff *skb, struct packet *p)
{
	if (!p)
		return 0;
	__u32 start = p->payload + (p->is_ipv6 ? sizeof p->v6 : sizeof p->v4) + UDP_HEADER;
	__u32 length = p->end > start ? p->end - start : 0;
	__u64 fields = p->end - p->payload;
	if (!p->is_ipv6)
		fields = fields << 32 | (__u32)be16(p->v4.identification) << 16 | be16(p->v4.fragment);
	if (length > SAMPLE)
		length = SAMPLE;
	__u64 head = add_sample(skb, fields % FINGERPRINT_PRIME, start, length);
	return add_sample(skb, head, p->end - length, length);
}

/* Takes the control word from under the last label, as if it were one more popped label. */
VERIFIED_ONCE int pop_control_word(struct __sk_buff *skb, struct packet *p)
{
	if (!p)
		return false;
	p->sequence = shim_at(skb, p->payload);
	if (p->top < p->payload || p->payload + CONTROL_WORD > FIELD(skb, len) ||
	    p->sequence >= SEQUENCE_NUMBERS)
		return false;
	p->top = p->payload += CONTROL_WORD;
	p->bytes -= CONTROL_WORD;
	p->longest -= CONTROL_WORD;
	return true;
}

/* The next two functions change a stream's state, so the packet must not be punted afterwards. They
 * punt it themselves if the maps had no room for that state, which the daemon then keeps. */

/* Decides whether the members get this copy of an IP packet. */
VERIFIED_ONCE int merge(struct packet *p, struct flow *stream, __u32 fingerprint)
{
	if (!p)
		return PUNT;
	if (!stream)
		return PUNT;
	struct flow key = *stream; /* Linux 6.1 takes no key straight from an argument */
	if (p->entry.protection & HITLESS) {
		struct eliminator *eliminator = bpf_map_lookup_elem(&eliminators, &key);
		if (!eliminator)
			return PUNT;
		p->is_redundant = !is_first_copy(eliminator, p->entry.label, p->sequence);
	} else {
		struct selector *selector = bpf_map_lookup_elem(&selectors, &key);
		if (!selector)
			return PUNT;
		p->is_redundant = !is_selected(selector, p->entry.label, fingerprint);
	}
	if (p->is_redundant)
		count_drop(p, REDUNDANT);
	return REPLICATE;
}

/* Gives a packet its sequence number. */
VERIFIED_ONCE int number(struct packet *p, struct flow *stream)
{
	if (!p)
		return PUNT;
	if (!stream)
		return PUNT;
	struct flow key = *stream;
	struct numbering *numbering = bpf_map_lookup_elem(&numberings, &key);
	if (!numbering || p->is_labelled)
		return PUNT;
	p->sequence = take_number(numbering);
	return REPLICATE;
}

/* Answers a question of the daemon's slow path. */
INLINE int answer(const struct question *question)
{
	if (question->kind == NEXT_NUMBER) {
		struct numbering *numbering = bpf_map_lookup_elem(&numberings, &question->stream);
		return numbering ? take_number(numbering) : 0;
	}
	if (question->kind == IS_FIRST_COPY) {
		struct eliminator *eliminator = bpf_map_lookup_elem(&eliminators, &question->stream);
		return eliminator && is_first_copy(eliminator, question->tree, question->packet);
	}
	struct selector *selector = bpf_map_lookup_elem(&selectors, &question->stream);
	if (!selector)
		return false;
	if (question->kind == IS_SELECTED)
		return is_selected(selector, question->tree, question->packet);
	bpf_spin_lock(&selector->lock);
	if (selector->in_use == question->tree)
		selector->in_use = 0;
	bpf_spin_unlock(&selector->lock);
	return true;
}
