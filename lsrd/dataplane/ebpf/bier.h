/* Forwards packets by a BIFT (RFC 8279, RFC 8296). This is the kernel's counterpart of
 * lsrd/forwarding/bift.py, which explains the rules.
 *
 * Bit strings lie in `branches`, behind an entry's out-branches. A BIFT has its own bit there, and
 * then each out-branch's F-BM. A group's entry has one string for each set.
 *
 * A copy stays in the frame until the next one is due, so that the last one needs no clone.
 */

#define WORD 8 /* bytes */
#define MAX_WORDS 16
#define FIXED_HEADER 8
#define NIBBLE_AND_VERSION 0x50

/* A packet on its way through one BIFT. */
struct bier {
	__u64 bits[MAX_WORDS]; /* those that have yet to be served, as in `struct bit_slot` */
	__u64 fixed; /* the header between the label and the bit string */
	__u32 first; /* the BIFT's first out-branch */
	__u32 waiting; /* the ifindex by which the copy in the frame is to leave, or 0 */
	__u16 neighbours;
	__u16 bfr_id;
	__u8 words; /* the length of its bit strings */
	__u8 ttl;
	bool must_clone; /* whether the waiting copy is for a shaped link: see set_class() */
};

INLINE struct bit_slot *slot_at(__u32 index)
{
	return bpf_map_lookup_elem(&branches, &index);
}

INLINE __u32 slots_of(__u32 words)
{
	return (words + SLOT_WORDS - 1) / SLOT_WORDS;
}

INLINE __u32 first_string(const struct entry *entry)
{
	return entry->first + entry->in_branches + entry->out_branches;
}

/* Returns the index of the own bit for 0, and of each neighbour's F-BM from 1 on. */
INLINE __u32 mask_at(const struct bier *b, __u32 number)
{
	return b->first + b->neighbours + number * slots_of(b->words);
}

INLINE __u32 header_bytes(const struct bier *b)
{
	return FIXED_HEADER + WORD * b->words;
}

INLINE __u8 length_code(__u32 words)
{
	return words == 16 ? 5 : words == 8 ? 4 : words == 4 ? 3 : words;
}

INLINE bool has_bits(const struct bier *b)
{
	__u64 any = 0;
#pragma unroll
	for (int i = 0; i < MAX_WORDS; i++)
		any |= b->bits[i];
	return any;
}

INLINE bool open_bift(struct bier *b, const struct entry *entry)
{
	b->first = entry->first + entry->in_branches;
	b->neighbours = entry->out_branches;
	const struct bit_slot *own = slot_at(b->first + b->neighbours);
	if (!own)
		return false;
	b->words = own->length;
	b->bfr_id = own->name;
	return true;
}

/* Tells whether the packet has any bit of a mask, and with `clears` takes those bits out of it. */
INLINE bool match(struct bier *b, __u32 mask, bool clears)
{
	__u64 any = 0;
#pragma unroll
	for (int i = 0; i < MAX_WORDS; i += SLOT_WORDS) {
		const struct bit_slot *slot = i < b->words ? slot_at(mask + i / SLOT_WORDS) : NULL;
		if (!slot)
			break;
#pragma unroll
		for (int k = 0; k < SLOT_WORDS; k++) {
			any |= b->bits[i + k] & slot->words[k];
			if (clears)
				b->bits[i + k] &= ~slot->words[k];
		}
	}
	return any;
}

VERIFIED_ONCE int take_own_bit(struct bier *b)
{
	return b && match(b, mask_at(b, 0), true);
}

/* Moves the bits of a mask out of the packet's own string, into the string in the frame. */
INLINE long write_share(struct __sk_buff *skb, struct bier *b, __u32 mask)
{
	const struct bit_slot *slot = NULL;
#pragma unroll
	for (int i = 0; i < MAX_WORDS; i++) {
		if (i >= b->words)
			break;
		if (i % SLOT_WORDS == 0)
			slot = slot_at(mask + i / SLOT_WORDS);
		__u64 *word = in_place(skb, ETH_HLEN + LABEL + header_bytes(b) - WORD * (i + 1), WORD);
		if (!slot || !word)
			return -1;
		*word = b->bits[i] & slot->words[i % SLOT_WORDS];
		b->bits[i] &= ~slot->words[i % SLOT_WORDS];
	}
	return 0;
}

INLINE void clone_waiting(struct __sk_buff *skb, const struct packet *p, struct bier *b)
{
	if (b->waiting && bpf_clone_redirect(skb, b->waiting, 0))
		count_drop(p, SEND_FAILED);
	b->waiting = 0;
}

/* Sends the last copy, and returns the packet's verdict. */
INLINE int send_waiting(struct __sk_buff *skb, const struct packet *p, struct bier *b)
{
	if (b->waiting && !b->must_clone) {
		bpf_redirect(b->waiting, 0);
		return REDIRECTED;
	}
	clone_waiting(skb, p, b);
	return COPIED;
}

INLINE bool fits(const struct packet *p, const struct bier *b, const struct branch *branch)
{
	return header_bytes(b) + p->longest <= branch->max_payload;
}

/* Makes the copy for one neighbour, if the packet has any bit of its F-BM. */
VERIFIED_ONCE int serve_neighbour(struct __sk_buff *skb, struct packet *p, struct bier *b,
				  __u32 number)
{
	if (!p)
		return 0;
	if (!b)
		return 0;
	__u32 index = b->first + number, mask = mask_at(b, number + 1);
	if (!match(b, mask, false))
		return 0;
	const struct branch *branch = bpf_map_lookup_elem(&branches, &index);
	if (!branch || unlikely(!fits(p, b, branch))) {
		match(b, mask, true);
		count_drop(p, TOO_BIG);
		return 0;
	}
	clone_waiting(skb, p, b);
	const struct shared *s = get_shared();
	void *frame = in_place(skb, 0, ETH_HLEN + LABEL + FIXED_HEADER);
	if (!s || !frame || write_share(skb, b, mask)) {
		count_drop(p, SEND_FAILED);
		return 0;
	}
	write_macs(frame, branch);
	((struct ethhdr *)frame)->h_proto = branch->ethernet.h_proto;
	__be32 fields = be32(p->traffic_class << 9 | BOTTOM | (__u8)(b->ttl - 1));
	*(__be32 *)(frame + ETH_HLEN) = branch->labels[0] | fields;
	*(__u64 *)(frame + ETH_HLEN + LABEL) = b->fixed;
	b->must_clone = set_class(skb, s, p, branch);
	b->waiting = branch->ifindex;
	return 0;
}

/* Leaves room for one label and the BIER header between the Ethernet header and the payload. */
VERIFIED_ONCE int make_room(struct __sk_buff *skb, struct packet *p, __u32 bytes)
{
	return !p || resize_stack(skb, p, bytes);
}

/* Serves the bits of the other routers. The packet's own bit has been taken. */
INLINE void serve_neighbours(struct __sk_buff *skb, struct packet *p, struct bier *b)
{
	__u32 bytes = LABEL + header_bytes(b);
	if (!has_bits(b))
		return;
	if (b->ttl <= 1) {
		count_drop(p, TTL_EXPIRED);
	} else if (bytes != p->stack_bytes && make_room(skb, p, bytes)) {
		count_drop(p, SEND_FAILED);
	} else {
		for (__u32 i = 0; i < MAX_FAN_OUT && i < b->neighbours; i++)
			serve_neighbour(skb, p, b, i);
		if (unlikely(has_bits(b)))
			count_drop(p, UNKNOWN_BFR_ID);
	}
}

VERIFIED_ONCE int is_too_big_for(struct packet *p, struct bier *b, __u32 number)
{
	if (!p)
		return false;
	if (!b)
		return false;
	__u32 index = b->first + number;
	const struct branch *branch = bpf_map_lookup_elem(&branches, &index);
	return branch && !fits(p, b, branch) && match(b, mask_at(b, number + 1), false);
}

/* Tells whether the packet exceeds the MTU toward some neighbour that is to get it. */
VERIFIED_ONCE int is_too_big(struct packet *p, struct bier *b)
{
	if (!b)
		return false;
	for (__u32 i = 0; i < MAX_FAN_OUT && i < b->neighbours; i++)
		if (is_too_big_for(p, b, i))
			return true;
	return false;
}

/* Reads the BIER header under the labels, and moves `payload` past it. */
INLINE bool read_bier(struct __sk_buff *skb, struct packet *p, struct bier *b)
{
	__u32 start = p->payload, end = start + header_bytes(b);
	if (p->top < start || end > FIELD(skb, len))
		return false;
	if (unlikely(!in_place(skb, end - WORD, WORD)))
		bpf_skb_pull_data(skb, end);
	const __u8 *fixed = in_place(skb, start, FIXED_HEADER);
	if (!fixed || fixed[0] != NIBBLE_AND_VERSION || fixed[1] >> 4 != length_code(b->words))
		return false;
	b->fixed = *(const __u64 *)fixed;
	for (int i = 0; i < MAX_WORDS && i < b->words; i++) {
		const __u64 *word = in_place(skb, end - WORD * (i + 1), WORD);
		if (!word)
			return false;
		b->bits[i] = *word;
	}
	p->top = p->payload = end;
	p->stack_bytes = end - ETH_HLEN;
	p->longest -= end - start;
	return true;
}

enum bier_payload { NOT_IP, CONTROL, GROUP_DATA };

VERIFIED_ONCE int classify_payload(struct __sk_buff *skb, struct packet *p, __u32 protocol)
{
	if (!p || !read_payload(skb, p) || protocol != (p->is_ipv6 ? 6 : 4))
		return NOT_IP;
	if (p->is_ipv6)
		return is_routed(&p->v6.flow) ? GROUP_DATA : CONTROL;
	__u32 group = be32(p->v4.destination);
	return group >> 28 == 14 && group >> 8 != 0xE00000 ? GROUP_DATA : CONTROL;
}

/* Turns the frame into a plain one that has just arrived on BIER's port, and may be punted so. */
VERIFIED_ONCE int leave_bier(struct __sk_buff *skb, struct packet *p)
{
	__u32 ifindex = BIER_INDEX;
	const struct port *port = bpf_map_lookup_elem(&ports, &ifindex);
	if (!p || !port)
		return SEND_FAILED;
	p->port = *port;
	p->arrival = p->port.number;
	p->ttl = p->ttl < ip_ttl(p) ? p->ttl + 1 : ip_ttl(p);
	p->is_labelled = false;
	p->has_been_shown = true;
	__builtin_memset(p->sender, 0, ETH_ALEN);
	if (resize_stack(skb, p, 0))
		return SEND_FAILED;
	p->top = p->payload = ETH_HLEN;
	pull_headers(skb, p);
	void *frame = in_place(skb, 0, ETH_HLEN);
	if (!frame)
		return SEND_FAILED;
	address_to_group(frame, p);
	__builtin_memset(frame + ETH_ALEN, 0, ETH_ALEN);
	if (write_ip_ttl(skb, p, ETH_HLEN, p->ttl) || !read_ip(skb, p))
		return SEND_FAILED;
	p->traffic_class = ip_class(p);
	return LOOK_AGAIN;
}

/* Forwards a packet whose label names a BIFT. After LOOK_AGAIN, the frame is the data inside. */
VERIFIED_ONCE int switch_bier(struct __sk_buff *skb, struct packet *p)
{
	if (!p)
		return NOT_OURS;
	struct bier b = { .ttl = p->ttl };
	if (!open_bift(&b, &p->entry))
		return PUNT;
	if (!read_bier(skb, p, &b))
		return BAD_BIER_HEADER;
	bool is_egress = take_own_bit(&b), has_policy = p->port.flags & HAS_POLICY;
	int payload = NOT_IP;
	if (is_egress || unlikely(has_policy))
		payload = classify_payload(skb, p, b.fixed >> 40 & 0x3F);
	if (is_egress && payload == CONTROL)
		return MESSAGE;
	if (has_policy && payload == GROUP_DATA && is_denied(skb, p))
		return DENIED;
	if (!p->ttl)
		return TTL_EXPIRED;
	if (unlikely(header_bytes(&b) + p->longest > p->entry.max_payload) && is_too_big(p, &b) &&
	    punts_too_big(skb, p))
		return PUNT;
	count(p, p->entry.counter, p->bytes);
	if (!is_egress && !has_bits(&b))
		return NO_OUT_BRANCH;
	serve_neighbours(skb, p, &b);
	if (!is_egress)
		return send_waiting(skb, p, &b);
	clone_waiting(skb, p, &b);
	if (payload != GROUP_DATA)
		return MALFORMED;
	count_pops(p);
	p->pops = 0;
	return leave_bier(skb, p);
}

/* Tells whether the entry that was found sends this packet into BIER. */
INLINE bool imposes(const struct packet *p)
{
	return unlikely(p->entry.protection & HAS_BITS) && p->port.ifindex != BIER_INDEX;
}

enum set { NO_BIFT, IN_THE_DAEMON, OPEN, OPEN_BUT_NARROW };

/* Loads the bit string at an index, and finds its BIFT. A narrow one has some small MTU. */
VERIFIED_ONCE int open_set(struct packet *p, struct bier *b, __u32 index)
{
	const struct bit_slot *slot = slot_at(index);
	if (!p)
		return NO_BIFT;
	if (!b || !slot)
		return NO_BIFT;
	__u32 label = slot->name, length = slot->length;
	__builtin_memset(b->bits, 0, sizeof b->bits);
#pragma unroll
	for (int i = 0; i < MAX_WORDS; i += SLOT_WORDS) {
		if (i >= length || !(slot = slot_at(index + i / SLOT_WORDS)))
			break;
		__builtin_memcpy(&b->bits[i], slot->words, sizeof slot->words);
	}
	const struct entry *entry = bpf_map_lookup_elem(&labels, &label);
	if (!entry)
		return NO_BIFT;
	if (entry->action != LOCAL || !(entry->protection & HAS_BITS) || !open_bift(b, entry))
		return IN_THE_DAEMON;
	return header_bytes(b) + p->longest > entry->max_payload ? OPEN_BUT_NARROW : OPEN;
}

/* Returns the index of the string after this one, or 0 if the entry has no more. */
VERIFIED_ONCE int next_string(__u32 index)
{
	const struct bit_slot *slot = slot_at(index);
	return slot && !slot->is_last ? index + slots_of(slot->length) : 0;
}

/* Tells whether the daemon must make a packet's copies. It is asked before any has been sent. */
VERIFIED_ONCE int must_punt_at_ingress(struct __sk_buff *skb, struct packet *p)
{
	if (!p || p->is_labelled)
		return true;
	struct bier b = {};
	__u32 index = first_string(&p->entry);
	for (int i = 0; i < MAX_SETS; i++) {
		__u8 words = b.words;
		int set = open_set(p, &b, index);
		if (set == IN_THE_DAEMON || b.words < words) /* a frame that has grown cannot shrink */
			return true;
		if (set == OPEN_BUT_NARROW && is_too_big(p, &b) && punts_too_big(skb, p))
			return true;
		if (!(index = next_string(index)))
			break;
	}
	return false;
}

/* Undoes what the plain copies have done to the IP packet, and cuts Ethernet's padding off. */
VERIFIED_ONCE int restore_packet(struct __sk_buff *skb, struct packet *p)
{
	if (!p)
		return -1;
	cut_padding(skb, p);
	return write_inner_ttl(skb, p, ETH_HLEN + p->stack_bytes, false);
}

/* Sends an IP packet into the set of one bit string, and returns the packet's verdict. */
VERIFIED_ONCE int impose_set(struct __sk_buff *skb, struct packet *p, __u32 index, bool is_last)
{
	if (!p)
		return COPIED;
	struct bier b = { .ttl = p->ttl - 1 };
	if (open_set(p, &b, index) < OPEN) {
		count_drop(p, UNKNOWN_BFR_ID);
		return COPIED;
	}
	__u64 protocol = p->is_ipv6 ? 6 : 4, bfir_id = be16(b.bfr_id);
	b.fixed = NIBBLE_AND_VERSION | length_code(b.words) << 12 | protocol << 40 | bfir_id << 48;
	take_own_bit(&b);
	serve_neighbours(skb, p, &b);
	b.must_clone |= !is_last;
	return send_waiting(skb, p, &b);
}

/* Sends an IP packet into each set of its entry, after the entry's own branches have had it. */
INLINE int impose_bier(struct __sk_buff *skb, struct packet *p)
{
	if (restore_packet(skb, p)) {
		count_drop(p, SEND_FAILED);
		return COPIED;
	}
	__u32 index = first_string(&p->entry);
	for (int i = 0; i < MAX_SETS; i++) {
		__u32 next = next_string(index);
		int verdict = impose_set(skb, p, index, !next);
		if (!(index = next))
			return verdict;
	}
	return COPIED;
}
