/* Defines the state that the program keeps for one packet, and parses a frame into it. */

#define LABEL 4 /* bytes */
#define CONTROL_WORD 4
#define UDP_HEADER 8
#define BOTTOM 0x100
#define ALL_ROUTERS 0xE0000002
#define LOOPBACK 127
#define SENT_BY_PROGRAM 0xFFFF /* the start of a source MAC, which ends with an ifindex */
#define LINK_LOCAL_SCOPE 2

enum reserved_label {
	IPV4_NULL = 0,
	ROUTER_ALERT = 1,
	IPV6_NULL = 2,
	X = 4,
	Y = 5,
	Z = 6,
	ENTROPY_INDICATOR = 7,
};
enum space { UNICAST, BROADCAST, MULTICAST };
enum protocol { HOP_BY_HOP = 0, IGMP = 2, TCP = 6, UDP = 17, FRAGMENT = 44, ICMPV6 = 58, PIM = 103 };
enum mld { MLD_QUERY = 130, MLD_REPORT, MLD_DONE, MLD2_REPORT = 143, MRD_SOLICITATION = 152 };
enum fragment { DONT_FRAGMENT = 0x4000, MORE_FRAGMENTS = 0x2000, FRAGMENT_OFFSET = 0x1FFF };

/* What to do with a packet. A value below these is an `enum drop`. */
enum verdict {
	NOT_OURS = DROP_REASONS, /* leave it to the kernel */
	MESSAGE, /* punt it as a control message */
	PUNT, /* punt it as data, for the Python forwarder */
	PUNT_COPY, /* punt a copy, and leave the packet to the kernel */
	SEGMENT, /* send it through the punt device, and forward its segments from there */
	POP_AND_ROUTE, /* remove its labels, and leave it to the kernel */
	LOOK_AGAIN, /* look up what is now on top */
	APPLY_ENTRY,
	REPLICATE,
	SWITCH_BIER,
	COPIED, /* all its copies were clones, so free it */
	REDIRECTED, /* it leaves as its own last copy */
};

struct ipv4 {
	__u8 version_and_length;
	__u8 tos;
	__be16 length;
	__be16 identification;
	__be16 fragment;
	__u8 ttl;
	__u8 protocol;
	__be16 checksum;
	__be32 source;
	__be32 destination;
};

struct ipv6 {
	__be32 version_class_and_flow;
	__be16 payload_length;
	__u8 next_header;
	__u8 hop_limit;
	struct flow flow;
};

struct packet {
	struct entry entry; /* a copy, since the daemon may replace the original at any time */
	struct port port;
	union {
		struct ipv4 v4;
		struct ipv6 v6;
	};
	__u16 sender[ETH_ALEN / 2];
	__u16 arrival; /* the number of the port that it came in on, though `port` may change */
	bool is_labelled;
	bool is_ipv6;
	bool has_bottom; /* whether the last label that was read is the bottom of the stack */
	bool is_valid_ip; /* whether an IP header has been read, and fits the frame */
	bool reached_ip; /* whether the look-ups have reached that header */
	bool has_been_shown; /* whether the kernel's stack has had the packet, or has sent it */
	bool is_segment; /* whether it has come back from the punt device */
	bool is_labelled_batch; /* until expose_ip() */
	bool is_redundant; /* whether the members get it from another tree */
	__u8 ttl;
	__u8 traffic_class;
	__u8 space;
	__u32 sequence; /* from its control word, or given to it here */

	/* Offsets in the frame as it arrived. */
	__u32 top; /* of the top label that has not been popped */
	__u32 payload; /* where the label stack ends */
	__u32 end; /* of the IP packet, where Ethernet's padding begins */
	__u32 padding; /* bytes to be cut off before the first copy is made */

	/* With segmentation offload, one frame may hold many packets. */
	__u32 packets;
	__u32 bytes;
	__u32 longest;

	/* The counters of the entries that popped a label. They are raised only at the end, because
	 * a punted packet is counted by the daemon. */
	__u32 pops;
	__u32 popped_bytes;
	__u32 popped_by[MAX_POPS];

	/* Used while the copies are made. */
	__u32 source_edge; /* the ifindex of the edge that the source is behind */
	__u32 stack_bytes; /* bytes of labels on the frame now */
	__u8 inner_ttl; /* of the outermost header that has not been popped */
	bool is_message; /* whether it is a control message inside an LSP */
	bool is_lowered; /* whether the header under the pushed labels has the new TTL */
};

INLINE struct shared *get_shared(void)
{
	__u32 zero = 0;
	return bpf_map_lookup_elem(&shared, &zero);
}

INLINE void count_drop(const struct packet *p, __u64 reason)
{
	struct shared *s = get_shared();
	if (s && reason < DROP_REASONS)
		__sync_fetch_and_add(&s->drops[reason], p->packets);
}

INLINE void count(const struct packet *p, __u32 index, __u32 bytes)
{
	struct counter *counter = bpf_map_lookup_elem(&counters, &index);
	if (counter) {
		__sync_fetch_and_add(&counter->packets, p->packets);
		__sync_fetch_and_add(&counter->bytes, bytes);
	}
}

VERIFIED_ONCE int count_pops(struct packet *p)
{
	if (!p)
		return 0;
	for (__u32 i = 0; i < MAX_POPS && i < p->pops; i++)
		count(p, p->popped_by[i], p->popped_bytes);
	return 0;
}

/* Returns the time as of the current jiffy. Reading jiffies is inlined, unlike the clock. */
INLINE __u64 coarse_now(struct shared *s)
{
	__u64 tick = bpf_jiffies64();
	if (unlikely(tick != s->tick)) {
		s->time_of_tick = bpf_ktime_get_ns();
		s->tick = tick;
	}
	return s->time_of_tick;
}

/* Returns the mark of a punted frame: its queue, its port and, for data, its last packet's serial
 * number. */
INLINE __u32 punt_mark(struct shared *s, enum queue queue, __u32 port, __u32 packets)
{
	__u32 serial = queue == DATA ? __sync_fetch_and_add(&s->last_punted, packets) + packets : 0;
	return (__u32)queue << QUEUE_SHIFT | port << PORT_SHIFT | (serial & SERIAL_MASK);
}

INLINE struct address mapped(__be32 address)
{
	return (struct address){ { 0, 0, be32(0xFFFF), address } };
}

INLINE struct flow flow_of(const struct packet *p)
{
	if (p->is_ipv6)
		return p->v6.flow;
	return (struct flow){ mapped(p->v4.source), mapped(p->v4.destination) };
}

INLINE __u32 header_length(const struct packet *p)
{
	return p->is_ipv6 ? sizeof p->v6 : 4 * (p->v4.version_and_length & 15);
}

/* Tells whether the IP header has an LSP ping's address. The daemon checks the rest. */
INLINE bool is_echo(const struct packet *p)
{
	return be32(p->v4.destination) >> 24 == LOOPBACK && !p->is_ipv6 && !p->port.is_edge;
}

INLINE bool is_unicast(const struct packet *p)
{
	if (p->is_ipv6)
		return be32(p->v6.flow.group.words[0]) >> 24 != 0xFF;
	__u32 destination = be32(p->v4.destination);
	return destination != 0xFFFFFFFF && destination >> 28 != 14;
}

INLINE __u8 ip_ttl(const struct packet *p)
{
	return p->is_ipv6 ? p->v6.hop_limit : p->v4.ttl;
}

/* Returns the top three bits of the DSCP. */
INLINE __u8 ip_class(const struct packet *p)
{
	return p->is_ipv6 ? p->v4.version_and_length >> 1 & 7 : p->v4.tos >> 5;
}

/* Returns a pointer to these bytes, or NULL if they are not in the frame's linear part. */
INLINE void *in_place(struct __sk_buff *skb, __u32 offset, __u32 length)
{
	void *place = (void *)(long)FIELD(skb, data) + (offset & 0xFF);
	return place + length > (void *)(long)FIELD(skb, data_end) ? NULL : place;
}

/* Copies bytes out of the frame, directly if it can, since a helper call costs more. */
INLINE long load(struct __sk_buff *skb, __u32 offset, void *to, __u32 length)
{
	const void *from = in_place(skb, offset, length);
	if (unlikely(!from))
		return bpf_skb_load_bytes(skb, offset, to, length);
	__u32 done = 0;
#pragma unroll
	for (; done + 4 <= length; done += 4)
		*(__u32 *)(to + done) = *(const __u32 *)(from + done);
	if (done < length)
		*(__u16 *)(to + done) = *(const __u16 *)(from + done);
	return 0;
}

/* Returns the label stack entry at an offset, or zero past the end of the frame. */
INLINE __u32 shim_at(struct __sk_buff *skb, __u32 offset)
{
	__be32 shim = 0;
	load(skb, offset, &shim, LABEL);
	return be32(shim);
}

VERIFIED_ONCE int count_segments(struct __sk_buff *skb, struct packet *p, __u32 size)
{
	if (!p)
		return 0;
	__u8 tcp_words = 0;
	__u32 headers = header_length(p);
	if ((p->is_ipv6 ? p->v6.next_header : p->v4.protocol) == TCP)
		bpf_skb_load_bytes(skb, p->payload + headers + 12, &tcp_words, 1);
	headers += tcp_words ? 4 * (tcp_words >> 4) : UDP_HEADER;
	if (p->bytes > headers + size) {
		p->packets = (p->bytes - headers + size - 1) / size;
		p->bytes += (p->packets - 1) * headers;
		p->longest = headers + size;
	}
	return 0;
}

/* Reads the IP header, or returns false. Under labels, the first nibble gives the version. */
INLINE bool read_ip(struct __sk_buff *skb, struct packet *p)
{
	if (load(skb, p->payload, &p->v4, sizeof p->v4))
		return false;
	__u32 first = p->v4.version_and_length, length;
	if (p->is_labelled)
		p->is_ipv6 = first >> 4 == 6;
	if (p->is_ipv6) {
		if (load(skb, p->payload, &p->v6, sizeof p->v6))
			return false;
		length = sizeof p->v6 + be16(p->v6.payload_length);
		p->is_valid_ip = first >> 4 == 6;
	} else {
		length = be16(p->v4.length);
		p->is_valid_ip = first >= 0x45 && first <= 0x4F && 4 * (first & 15) <= length;
	}
	p->end = p->payload + length;
	if (p->end > FIELD(skb, len))
		p->is_valid_ip = false;
	return true;
}

/* Tells whether the payload is IP. If it is not, the version and destination are cleared. */
INLINE bool read_payload(struct __sk_buff *skb, struct packet *p)
{
	if (p->is_valid_ip || (p->has_bottom && read_ip(skb, p) && p->is_valid_ip))
		return true;
	p->is_ipv6 = false;
	p->v4.destination = 0;
	return false;
}

/* Like read_payload(), as a call, for use off the path of an ordinary packet. */
VERIFIED_ONCE int is_ip(struct __sk_buff *skb, struct packet *p)
{
	return p && read_payload(skb, p);
}

/* Takes the packet's length from its IP header, and marks Ethernet's padding for removal. */
INLINE void trim(struct __sk_buff *skb, struct packet *p)
{
	p->padding = FIELD(skb, len) - p->end;
	if (p->packets == 1)
		p->longest = p->end - p->payload;
}

/* Tells whether the packet is MLD, which always follows a Hop-by-Hop header directly. */
INLINE bool is_mld(struct __sk_buff *skb, const struct packet *p)
{
	__u8 options[2], type;
	__u32 start = ETH_HLEN + sizeof p->v6;
	if (p->v6.next_header != HOP_BY_HOP || bpf_skb_load_bytes(skb, start, options, 2) ||
	    options[0] != ICMPV6 || bpf_skb_load_bytes(skb, start + 8 + 8 * options[1], &type, 1))
		return false;
	return (type >= MLD_QUERY && type <= MLD_DONE) || type == MLD2_REPORT ||
	       type == MRD_SOLICITATION;
}

/* Tells whether an IPv6 packet is PIM, or a fragment of it. */
INLINE bool is_pim6(struct __sk_buff *skb, const struct packet *p)
{
	__u8 header = p->v6.next_header;
	if (header == FRAGMENT)
		bpf_skb_load_bytes(skb, ETH_HLEN + sizeof p->v6, &header, 1);
	return header == PIM;
}

INLINE int read_plain(struct __sk_buff *skb, struct packet *p)
{
	if (p->is_ipv6) {
		p->ttl = p->v6.hop_limit;
		p->traffic_class = ip_class(p);
		return is_mld(skb, p) || is_pim6(skb, p) ? MESSAGE : LOOK_AGAIN;
	}
	p->ttl = p->v4.ttl;
	p->traffic_class = ip_class(p);
	bool is_for_routers = p->v4.destination == be32(ALL_ROUTERS);
	return p->v4.protocol == IGMP || p->v4.protocol == PIM || is_for_routers ? MESSAGE : LOOK_AGAIN;
}

/* Advances `payload` past the remaining labels, as far as they can be read. */
VERIFIED_ONCE int skip_labels(struct __sk_buff *skb, struct packet *p)
{
	if (!p)
		return 0;
	for (int i = 0; i < MAX_STACK && p->payload < ETH_HLEN + LABEL * MAX_STACK; i++) {
		if (p->has_bottom || p->payload + LABEL > FIELD(skb, len))
			break;
		p->has_bottom = shim_at(skb, p->payload) & BOTTOM;
		p->payload += LABEL;
	}
	return 0;
}

/* Reads the top label, and measures the rest of the stack for the byte counters. */
INLINE int read_labels(struct __sk_buff *skb, struct packet *p)
{
	if (p->port.is_edge)
		return LABEL_ON_EDGE;
	if (FIELD(skb, len) < ETH_HLEN + LABEL)
		return MALFORMED;
	__u32 shim = shim_at(skb, ETH_HLEN);
	p->ttl = shim;
	p->traffic_class = shim >> 9 & 7;
	p->payload = ETH_HLEN + LABEL;
	if (shim & BOTTOM) {
		p->has_bottom = true;
	} else if (shim_at(skb, ETH_HLEN + LABEL) & BOTTOM) {
		p->has_bottom = true;
		p->payload += LABEL;
	} else {
		skip_labels(skb, p);
	}
	p->bytes = p->longest = FIELD(skb, len) - p->payload;
	return LOOK_AGAIN;
}

/* Takes a frame from the punt device or the gathering device as if it had arrived on the port that
 * its mark names. What a port does for the router's own programs was done before that detour. */
VERIFIED_ONCE int find_port_by_mark(struct __sk_buff *skb, struct packet *p)
{
	__u32 ifindex = FIELD(skb, mark);
	struct port *port = bpf_map_lookup_elem(&ports, &ifindex);
	if (!p)
		return false;
	p->has_been_shown = true;
	if (!port)
		return false;
	p->port = *port;
	p->port.flags &= ~(HAS_LISTENERS | IS_LOOPBACK | GATHERS);
	FIELD(skb, mark) = 0;
	return true;
}

INLINE bool find_port(struct __sk_buff *skb, struct shared *s, struct packet *p)
{
	__u32 ifindex = FIELD(skb, ifindex);
	*(__u64 *)&p->port = *(volatile __u64 *)&s->port_cache[ifindex % PORT_CACHE];
	if (unlikely(p->port.ifindex != ifindex)) {
		struct port *port = bpf_map_lookup_elem(&ports, &ifindex);
		if (!port) {
			p->is_segment = ifindex == s->punt_peer;
			return (p->is_segment || ifindex == s->gatherer) && find_port_by_mark(skb, p);
		}
		p->port = *port;
	}
	return true;
}

/* Parses a frame. It returns LOOK_AGAIN if the packet needs a look-up. */
INLINE int read_frame(struct __sk_buff *skb, struct shared *s, struct packet *p)
{
	const __u16 *ethernet = in_place(skb, 0, ETH_HLEN);
	if (!ethernet || FIELD(skb, vlan_present))
		return NOT_OURS;
	__u32 ethertype = be16(ethernet[ETH_ALEN]);
#pragma unroll
	for (int i = 0; i < ETH_ALEN / 2; i++)
		p->sender[i] = ethernet[ETH_ALEN / 2 + i];
	p->top = p->payload = ETH_HLEN;
	p->packets = 1;
	if (!find_port(skb, s, p) || (FIELD(skb, pkt_type) >= PACKET_OTHERHOST && !p->is_segment))
		return NOT_OURS;
	p->arrival = p->port.number;
	if (unlikely(p->port.flags & IS_LOOPBACK)) {
		if (p->sender[0] != SENT_BY_PROGRAM)
			return NOT_OURS;
		p->has_been_shown = true;
	}
	int verdict;
	if (ethertype == ETH_P_MPLS_UC || ethertype == ETH_P_MPLS_MC) {
		p->is_labelled = true;
		p->space = ethertype == ETH_P_MPLS_MC ? MULTICAST : UNICAST;
		verdict = read_labels(skb, p);
	} else if (ethertype == ETH_P_IP || ethertype == ETH_P_IPV6) {
		p->is_ipv6 = ethertype == ETH_P_IPV6;
		if (!read_ip(skb, p))
			return MALFORMED;
		p->bytes = p->end - p->payload;
		verdict = read_plain(skb, p);
	} else {
		return NOT_OURS;
	}
	__u32 segment = FIELD(skb, gso_size);
	if (unlikely(segment) && (!p->is_labelled || is_ip(skb, p))) {
		p->is_labelled_batch = p->is_labelled;
		count_segments(skb, p, segment);
	}
	return verdict;
}
