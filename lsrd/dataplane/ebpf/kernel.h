/* The kernel helpers and macros that the program uses, so that it needs no headers of libbpf. */

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/if_packet.h>
#include <linux/pkt_cls.h>
#include <stdbool.h>
#include <stddef.h>

#define SEC(name) __attribute__((section(name), used))
#define INLINE static inline __attribute__((always_inline))
/* The verifier checks such a function once, and not again for each turn of a loop that calls it. It
 * assumes nothing of the arguments, hence the tests for NULL. But a call is slow on a processor
 * with mitigations for returns, so the path of an ordinary packet is inline.
 * A chain of calls has 512 bytes of stack, and Linux 6.1 rounds each frame up to a multiple of 32. */
#define VERIFIED_ONCE __attribute__((noinline))

#define unlikely(x) __builtin_expect(!!(x), 0)

/* Hides a value from the optimiser, which would otherwise give the verifier a form it refuses. */
#define OPAQUE(x) asm volatile("" : "+r"(x))

/* The program is built little-endian only. */
#define be16(x) __builtin_bswap16(x)
#define be32(x) __builtin_bswap32(x)

/* The verifier takes only whole, direct reads of the context, which the optimiser may not keep. */
#define FIELD(skb, name) (*(volatile __u32 *)&(skb)->name)

#define MAP(name, kind, key_type, value_type, entries, flags)                                      \
	struct {                                                                                   \
		int (*type)[BPF_MAP_TYPE_##kind];                                                  \
		key_type *key;                                                                     \
		value_type *value;                                                                 \
		int (*max_entries)[entries];                                                       \
		int (*map_flags)[flags];                                                           \
	} name SEC(".maps")

#define HELPER(result, name, ...)                                                                  \
	static result (*const bpf_##name)(__VA_ARGS__) = (void *)BPF_FUNC_##name

HELPER(void *, map_lookup_elem, void *map, const void *key);
HELPER(long, map_update_elem, void *map, const void *key, const void *value, __u64 flags);
HELPER(long, map_delete_elem, void *map, const void *key);
HELPER(long, spin_lock, struct bpf_spin_lock *);
HELPER(long, spin_unlock, struct bpf_spin_lock *);
HELPER(__u64, ktime_get_ns, void);
HELPER(__u64, jiffies64, void);
HELPER(long, redirect, __u32 ifindex, __u64 flags);
HELPER(long, clone_redirect, struct __sk_buff *, __u32 ifindex, __u64 flags);
HELPER(long, skb_load_bytes, const struct __sk_buff *, __u32 offset, void *to, __u32 length);
HELPER(long, skb_store_bytes, struct __sk_buff *, __u32 at, const void *from, __u32 length, __u64);
HELPER(long, skb_pull_data, struct __sk_buff *, __u32 length);
HELPER(long, skb_change_head, struct __sk_buff *, __u32 length, __u64 flags);
HELPER(long, skb_change_tail, struct __sk_buff *, __u32 length, __u64 flags);
HELPER(long, skb_adjust_room, struct __sk_buff *, __s32 change, __u32 mode, __u64 flags);
HELPER(long, skb_vlan_push, struct __sk_buff *, __be16 protocol, __u16 tag);
HELPER(long, skb_vlan_pop, struct __sk_buff *);
