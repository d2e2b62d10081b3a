/* Declares the maps that the program shares with the daemon, and the constants that both use.
 *
 * layout.py says the same in Python, and tests/dataplane/test_layout.py compares the two. Raise the
 * version if a new daemon would misread the previous one's table. A new flag that it can do without
 * is safe. The new daemon finds that table by the maps' names, so those must not change either.
 * Of `struct shared` it reads only `version`, `table_lease` and `leases`, so that may grow.
 * It goes on using the maps of protected streams, so a change to those needs new names for them.
 */

enum constant {
	VERSION = 6,
	MAX_DEPTH = 3,
	MAX_FAN_OUT = 256,
	MAX_STACK = 16, /* labels that are read; deeper ones pass as payload */
	MAX_POPS = 4, /* entries that pop one packet's labels; the daemon handles more */
	DETOURS = 1024,
	MAX_SETS = 64,
	SLOT_WORDS = 4,
	MAX_PORTS = 1024,
	PORT_CACHE = 1024,
	LABEL_BITS = 20, /* a key of `labels` has the label space above these */
	WHOLE_PREFIX = 32 + 128, /* the bits of a `struct prefix` after its length */
	QUEUE_SHIFT = 30,
	PORT_SHIFT = 20,
	LOOPBACK_INDEX = 1,
	BIER_INDEX = 1 << 29, /* the ifindex of the port on which packets come out of BIER */
	ANY_LINK = 0, /* in place of an ifindex */
	OWN_ADDRESSES = 1, /* the scope of `sources` that has only the router's own addresses */
	OUR_MARK = 0x6C730000, /* on the frames that the daemon sends */
	FOR_THE_STACK = 0x6C730001, /* the mark of a clone that the program gives to the kernel */
	HOST_MTU = 1500,
	MAX_LISTENERS = 4096,
	MAX_BLOCKS = 16384,
	EXPIRY_RATE = 1000, /* punted packets whose TTL has expired, in a second */
	EXPIRY_BURST = 100,
	/* lsrd/forwarding/protection.py explains the rest. */
	SEQUENCE_NUMBERS = 1 << 28,
	BLOCK = 32,
	BLOCKS = 256,
	LATE_BLOCKS = 16 * BLOCKS,
	MEMORY_MS = 2000,
	SWITCH_TIME_MS = 30,
	MAX_SKEW_MS = 250,
	FINGERPRINTS = 512,
	FINGERPRINT_PRIME = 0x7FFFFF61,
	SAMPLE = 32,
};

#define SIZED_AT_LOAD 1

/* IPv4 is mapped into IPv6, as ::ffff:a.b.c.d. */
struct address {
	__be32 words[4];
};

struct flow {
	struct address source; /* all zero for (*, G) */
	struct address group;
};

struct prefix {
	__u32 length;
	__u16 is_ipv6; /* without this, ::/0 would match IPv4 too */
	__u16 scope; /* in `policy`, a port's number plus one; 0 means every port */
	struct address address;
};

enum port_flag {
	HAS_POLICY = 1, /* some rule in `policy` applies here */
	REPORTS_DROPS = 2, /* an edge that punts a sample of its unwanted packets */
	HAS_LISTENERS = 4, /* some program on this router has joined a group here */
	IS_LOOPBACK = 8,
	GATHERS = 16, /* an edge whose streams pass through the gathering device */
};

struct port {
	__u32 ifindex;
	__u16 number;
	__u8 is_edge;
	__u8 flags;
} __attribute__((aligned(8)));

/* A value of `ports`. Only the next daemon reads what follows `port`. */
struct stored_port {
	struct port port;
	__u32 mtu;
	__u8 mac[ETH_ALEN];
};

enum action { FORWARD, POP, LOCAL, ROUTE, WATCH, EXIT };
enum entry_flag {
	ACCEPTS_ALL = 1, /* there is no RPF check */
	SPLIT_HORIZON = 2,
	SKIPS_SOURCE_EDGE = 4, /* no copy goes to the edge that the source is behind */
	LEASED = 8, /* it accepts packets from an edge only while this router is the DR there */
	/* The program reads the IP header under labels only where one of these asks for it. */
	IS_LEAF = 16, /* this router answers LSP pings */
	USES_GROUP_MAC = 32, /* some branch has no MAC of its own */
	SOME_PLAIN = 64, /* some branch pushes no label */
	ALL_PLAIN = 128,
};

enum protection_flag {
	STANDBY = 1,
	HITLESS = 2, /* a control word is popped with the label */
	MERGES = 4, /* the stream's state decides whether the plain branches get a copy */
	NUMBERS = 8, /* it is the ingress of a hitless stream */
	RED = 16, /* only the next daemon reads the colours */
	BLUE = 32,
	/* Bit strings follow its branches. A BIFT has the action LOCAL, so that a daemon which does not
	 * know this flag leaves it out. */
	HAS_BITS = 64,
	NEEDS_SINGLES = 128, /* whether protected or not, it copies no batch whole */
};

/* A forwarding entry. To replace one, the daemon writes its branches elsewhere and swaps this. */
struct entry {
	__u64 punt_until; /* see must_keep_order() */
	__u32 counter; /* its index in `counters` */
	__u32 first; /* in `branches`: in-branches, then out-branches, fewest labels first */
	__u16 in_branches;
	__u16 out_branches;
	__u32 max_payload; /* the least of any out-branch */
	__u8 action;
	__u8 flags;
	__u8 ttl_limit;
	__u8 protection;
	__u32 label; /* of a protected stream's tree: its own key in `labels` */
};

/* A value of `labels`, `flows` or `prefixes`. */
struct stored_entry {
	struct entry entry;
	char owner[32]; /* for the next daemon */
	struct flow flow; /* for that daemon too, and the key of a protected stream's state */
};

/* The HTB classes for a copy with no resource context on a shaped port: see resources.py. */
enum queue_class { UNRESERVED_CLASS = 0x64560002, MESSAGE_CLASS = 0x64560007 };

enum branch_flag { HAS_MAC = 1, IS_NUMBERED = 2 };

struct branch {
	__u32 ifindex;
	__u32 resource;
	struct ethhdr ethernet; /* an in-branch has only a destination: its neighbour's MAC */
	__u16 max_payload; /* the MTU, less the bytes of the labels and of any control word */
	__be32 labels[MAX_DEPTH];
	__u16 port;
	__u8 depth;
	__u8 flags;
} __attribute__((aligned(8)));

/* A slot of `branches` that holds a bit string, or one part of it. The lowest part comes first. */
struct bit_slot {
	__u32 name; /* in a BIFT this router's BFR-id, and in a group's entry the set's label */
	__u16 length; /* of the whole string, in words */
	__u16 is_last; /* in a group's entry */
	__u64 words[SLOT_WORDS]; /* the lowest first, each with its bytes as on the wire */
};

struct counter {
	__u64 packets;
	__u64 bytes;
};

enum drop {
	MALFORMED,
	LABEL_ON_EDGE,
	FOREIGN_SOURCE,
	TTL_EXPIRED,
	NO_ENTRY,
	WRONG_IN_BRANCH,
	NO_OUT_BRANCH,
	TOO_BIG,
	SEND_FAILED,
	BROKEN_LSP,
	DENIED,
	REDUNDANT,
	BAD_BIER_HEADER,
	UNKNOWN_BFR_ID,
	DROP_REASONS
};

/* A punted frame's mark has its queue, its port number and, for data, a serial number. A batch
 * that is sent to the punt device only to be segmented has no queue, and its port's ifindex. */
enum queue { MESSAGES = 1, DATA = 2, EDGE_MESSAGES = 3 };
#define SERIAL_MASK ((1 << PORT_SHIFT) - 1)

struct shared {
	__u32 version; /* stays first in every layout, for the next daemon to read */
	__u32 punt_device; /* its ifindex */
	__u32 last_punted; /* the serial number of the last punted packet */
	__u32 last_handled; /* that of the last one that the daemon has handled */
	__u64 unused[11]; /* keeps the leases where every daemon of this version looks for them */
	__u64 time_of_tick; /* see coarse_now() */
	__u64 table_lease; /* until when anything is forwarded; the daemon keeps renewing it */
	__u64 prefix_lease; /* until when plain unicast may be labelled */
	struct port port_cache[PORT_CACHE]; /* by the ifindex's low bits; `ports` has them all */
	__u64 leases[MAX_PORTS]; /* until when this router is a port's DR; 0 means no limit */
	__u8 is_shaped[MAX_PORTS];
	__u8 broadcast_ports[65536 / 8];
	__u64 tick;
	__u64 expiries_paid_at; /* see may_punt_expired() */
	__u64 blocks; /* how many keys `blocked` has */
	__u64 native_until; /* the latest time in `native` for any interface */
	__u64 drops[DROP_REASONS];
	__u32 segmenter; /* the punt device too, but the next daemon leaves this field set */
	__u32 punt_peer; /* the ifindex of that device's other end */
	__u64 detours[DETOURS]; /* by the low bits of an entry's `counter`; see cut_batch() */
	__u64 gathering_until; /* see must_gather() */
	__s32 being_gathered; /* how many frames wait in the gathering device */
	__u32 gatherer; /* that device's ifindex */
};

/* The state of a protected stream at its ingress. */
struct numbering {
	__u64 next;
};

/* Its state at a router with members is one of the next two. `in_use` is a key of `labels`, or 0. */
struct selector {
	__u32 in_use;
	struct bpf_spin_lock lock;
	__u64 delivered_at;
	__u64 switched_at; /* the latest switch that came while copies could still be in flight */
	__u32 packets;
	__u32 fingerprints[FINGERPRINTS];
};

struct eliminator {
	__u32 in_use;
	struct bpf_spin_lock lock;
	struct block {
		__u32 number;
		__u32 delivered; /* a bit for each packet */
		__u32 delivered_at; /* in milliseconds */
	} blocks[BLOCKS];
};

/* What the daemon gives lsrd_decide, behind an empty Ethernet header. */
enum question_kind { NEXT_NUMBER, IS_FIRST_COPY, IS_SELECTED, RELEASE };
struct question {
	struct flow stream;
	__u32 kind;
	__u32 tree; /* a key of `labels` */
	__u32 packet; /* its sequence number or its fingerprint */
};

struct flow_on_link {
	struct flow flow;
	__u32 ifindex;
};

/* What the punt limit is kept for: a stream and a neighbour. */
struct punt_key {
	__u32 stream; /* its entry's counter or, on an edge, a hash of its flow */
	__u16 port;
	__u8 sender[ETH_ALEN];
};

/* A broadcast whose first fragment was forwarded. */
struct datagram {
	__be32 source;
	__u32 identification;
};

MAP(shared, ARRAY, __u32, struct shared, 1, BPF_F_MMAPABLE);
MAP(ports, HASH, __u32, struct stored_port, MAX_PORTS, BPF_F_NO_PREALLOC);
MAP(labels, HASH, __u32, struct stored_entry, SIZED_AT_LOAD, BPF_F_NO_PREALLOC);
MAP(flows, HASH, struct flow, struct stored_entry, SIZED_AT_LOAD, BPF_F_NO_PREALLOC);
MAP(prefixes, LPM_TRIE, struct prefix, struct stored_entry, SIZED_AT_LOAD, BPF_F_NO_PREALLOC);
MAP(branches, ARRAY, __u32, struct branch, SIZED_AT_LOAD, BPF_F_MMAPABLE);
MAP(counters, ARRAY, __u32, struct counter, SIZED_AT_LOAD, BPF_F_MMAPABLE);
MAP(sources, LPM_TRIE, struct prefix, __u32, 1 << 20, BPF_F_NO_PREALLOC); /* to an ifindex, or 0 */
MAP(policy, LPM_TRIE, struct prefix, __u32, 1 << 20, BPF_F_NO_PREALLOC); /* to 1 if denied */
MAP(blocked, HASH, struct flow_on_link, __u32, MAX_BLOCKS, BPF_F_NO_PREALLOC);
/* The memberships of the router's own programs. With ANY_LINK, the value is the ifindex to deliver
 * on, or 0 if the daemon must deliver. There is room for those and for every port's broadcasts. */
MAP(listeners, HASH, struct flow_on_link, __u32, 3 * MAX_LISTENERS, BPF_F_NO_PREALLOC);

/* The daemon adds and deletes the values of these, and only the program changes them. */
MAP(numberings, HASH, struct flow, struct numbering, SIZED_AT_LOAD, BPF_F_NO_PREALLOC);
MAP(selectors, HASH, struct flow, struct selector, SIZED_AT_LOAD, BPF_F_NO_PREALLOC);
MAP(eliminators, HASH, struct flow, struct eliminator, SIZED_AT_LOAD, BPF_F_NO_PREALLOC);

/* Only the program writes these. */
MAP(punt_times, LRU_HASH, struct punt_key, __u64, SIZED_AT_LOAD, 0);
MAP(native, LRU_HASH, struct flow_on_link, __u64, 1024, 0); /* see note_native() */
MAP(fragmented, LRU_HASH, struct datagram, __u32, 1024, 0);
