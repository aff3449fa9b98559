/* Flat wrappers around DPDK, whose libraries are loaded by shim_load() so that a switch without DPDK ports pays
 * nothing for them. DPDK's structures stay on this side; lib.rs documents each function. */
#define _GNU_SOURCE
#define ALLOW_EXPERIMENTAL_API
#include <rte_config.h>

#include <dlfcn.h>
#include <glob.h>
#include <stddef.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <rte_dev.h>
#include <rte_eal.h>
#include <rte_ethdev.h>
#include <rte_log.h>
#include <rte_malloc.h>
#include <rte_mbuf.h>
#include <rte_version.h>
#include <rte_vhost.h>

/* lib.rs reads these fields directly. */
#define AT(field, offset) _Static_assert(offsetof(struct rte_mbuf, field) == offset, "rte_mbuf has changed")
AT(buf_addr, 0); AT(data_off, 16); AT(refcnt, 18); AT(nb_segs, 20); AT(ol_flags, 24);
AT(pkt_len, 36); AT(data_len, 40);
_Static_assert(RTE_MBUF_F_RX_L4_CKSUM_NONE == 0x108 && (RTE_MBUF_F_INDIRECT | RTE_MBUF_F_EXTERNAL) == 3ULL << 61, "the flags have changed");
_Static_assert(RTE_PKTMBUF_HEADROOM == 128, "the headroom has changed");

#define IMPORTS(X) \
    X(rte_dev_probe) X(rte_dev_remove) X(rte_eal_init) X(rte_eth_allmulticast_enable) X(rte_eth_dev_close) \
    X(rte_eth_dev_adjust_nb_rx_tx_desc) X(rte_eth_dev_configure) X(rte_eth_dev_default_mac_addr_set) \
    X(rte_eth_dev_flow_ctrl_get) X(rte_eth_dev_flow_ctrl_set) X(rte_eth_dev_info_get) \
    X(rte_eth_dev_set_link_down) X(rte_eth_dev_set_link_up) X(rte_eth_dev_socket_id) X(rte_eth_dev_start) \
    X(rte_eth_dev_stop) X(rte_eth_iterator_cleanup) X(rte_eth_iterator_init) X(rte_eth_iterator_next) \
    X(rte_eth_link_get_nowait) X(rte_eth_macaddr_get) X(rte_eth_promiscuous_enable) X(rte_eth_rx_queue_setup) \
    X(rte_eth_stats_get) X(rte_eth_tx_queue_setup) X(rte_eth_xstats_get) X(rte_eth_xstats_get_names) \
    X(rte_eth_find_next_of) X(rte_eth_dev_get_port_by_name) X(rte_eth_dev_set_mtu) X(rte_eth_dev_reset) \
    X(rte_eth_dev_callback_register) \
    X(rte_lcore_dump) X(rte_log_dump) X(rte_log_set_level_pattern) X(rte_malloc_dump_stats) X(rte_mempool_dump) \
    X(rte_openlog_stream) X(rte_pktmbuf_pool_create) X(rte_thread_register) X(rte_thread_unregister) \
    X(rte_version_year) X(rte_version_month) X(rte_version_minor) \
    X(rte_vhost_dequeue_burst) X(rte_vhost_driver_callback_register) X(rte_vhost_driver_disable_features) \
    X(rte_vhost_driver_register) X(rte_vhost_driver_start) X(rte_vhost_driver_unregister) \
    X(rte_vhost_enable_guest_notification) X(rte_vhost_enqueue_burst) X(rte_vhost_get_ifname) \
    X(rte_vhost_get_vring_num) X(rte_vhost_get_negotiated_features) X(rte_vhost_get_numa_node)

static struct {
#define DECLARE(name) __typeof__(name) *name;
    IMPORTS(DECLARE)
} dpdk;
static void *library;
static struct rte_eth_fp_ops *port_operations;

/* DPDK's inline functions refer to these by name. They are private copies, kept equal to the library's own. */
#pragma GCC visibility push(hidden)
struct rte_mempool_ops_table rte_mempool_ops_table;
__thread unsigned per_lcore__lcore_id = LCORE_ID_ANY;
void __rte_panic(const char *function, const char *format, ...) {
    fprintf(stderr, "DPDK failed in %s: %s\n", function, format);
    abort();
}
#pragma GCC visibility pop

/* A November release starts the next year's ABI. */
#define ABI (RTE_VER_YEAR + (RTE_VER_MONTH == 11))

const char *shim_load(void) {
    char name[32];
    snprintf(name, sizeof name, "librte_vhost.so.%d", ABI); /* It depends on every other library used here. */
    if (!(library = dlopen(name, RTLD_NOW | RTLD_GLOBAL))) return dlerror();
#define RESOLVE(name) if (!(dpdk.name = dlsym(RTLD_DEFAULT, #name))) return dlerror();
    IMPORTS(RESOLVE)
    return (port_operations = dlsym(library, "rte_eth_fp_ops")) ? NULL : dlerror();
}

void shim_load_drivers(void) {
    glob_t files;
    if (glob(RTE_EAL_PMD_PATH "/*.so.[0-9][0-9]", 0, NULL, &files)) return;
    for (size_t i = 0; i < files.gl_pathc; i++) dlopen(files.gl_pathv[i], RTLD_NOW);
    globfree(&files);
}

static int last_error(void) {
    int error = *(int *) dlsym(library, "per_lcore__rte_errno");
    return error ? -abs(error) : -EINVAL;
}

static void copy_lcore_id(void) {
    per_lcore__lcore_id = *(unsigned *) dlsym(library, "per_lcore__lcore_id");
}

typedef void sink(void *context, const char *text, size_t len);
struct stream { sink *write; void *context; };

static ssize_t stream_write(void *cookie, const char *text, size_t len) {
    struct stream *stream = cookie;
    stream->write(stream->context, text, len);
    return len;
}

static FILE *stream_open(struct stream *stream) {
    return fopencookie(stream, "w", (cookie_io_functions_t) { .write = stream_write });
}

/* By port: the driver has asked for rte_eth_dev_reset(), which may not be called from its callback. */
static bool wants_reset[RTE_MAX_ETHPORTS];

static int note_reset(uint16_t port, enum rte_eth_event_type type __rte_unused, void *context __rte_unused, void *result __rte_unused) {
    __atomic_store_n(&wants_reset[port], true, __ATOMIC_RELAXED);
    return 0;
}

int shim_init(int argc, char **argv, sink *log) {
    static struct stream stream;
    stream.write = log;
    dpdk.rte_openlog_stream(stream_open(&stream));
    if (dpdk.rte_eal_init(argc, argv) < 0) return last_error();
    memcpy(&rte_mempool_ops_table, dlsym(library, "rte_mempool_ops_table"), sizeof rte_mempool_ops_table);
    copy_lcore_id();
    return dpdk.rte_eth_dev_callback_register(RTE_ETH_ALL, RTE_ETH_EVENT_INTR_RESET, note_reset, NULL);
}

void shim_version(unsigned version[3]) {
    version[0] = library ? dpdk.rte_version_year() : RTE_VER_YEAR;
    version[1] = library ? dpdk.rte_version_month() : RTE_VER_MONTH;
    version[2] = library ? dpdk.rte_version_minor() : RTE_VER_MINOR;
}

bool shim_thread_register(void) {
    copy_lcore_id();
    bool registered = per_lcore__lcore_id == LCORE_ID_ANY && !dpdk.rte_thread_register();
    copy_lcore_id();
    return registered;
}

void shim_thread_unregister(void) {
    dpdk.rte_thread_unregister();
    copy_lcore_id();
}

int shim_log_set_level(const char *pattern, uint32_t level) {
    return dpdk.rte_log_set_level_pattern(pattern, level);
}

enum report { LCORES, LOG_LEVELS, HEAPS, POOL };

void shim_report(enum report report, struct rte_mempool *pool, sink *write, void *context) {
    struct stream stream = { write, context };
    FILE *file = stream_open(&stream);
    if (!file) return;
    switch (report) {
    case LCORES: dpdk.rte_lcore_dump(file); break;
    case LOG_LEVELS: dpdk.rte_log_dump(file); break;
    case HEAPS: dpdk.rte_malloc_dump_stats(file, NULL); break;
    case POOL: dpdk.rte_mempool_dump(file, pool); break;
    }
    fclose(file);
}

struct rte_mempool *shim_pool_create(const char *name, unsigned count, uint16_t buffer_len, int numa_node) {
    return dpdk.rte_pktmbuf_pool_create(name, count, RTE_MEMPOOL_CACHE_MAX_SIZE, 0, buffer_len, numa_node);
}

enum { TCP_CHECKSUM = 1, UDP_CHECKSUM = 2, TCP4_SEGMENTATION = 4, TCP6_SEGMENTATION = 8 };

struct offload { uint8_t work, ipv6; uint16_t l3, l4, payload, segment_size; };
struct packet { const uint8_t *data; uint32_t len; struct offload offload; };

static inline void describe(struct rte_mbuf *mbuf, const struct offload *offload) {
    mbuf->ol_flags = 0;
    if (likely(!offload->work)) return;
    mbuf->ol_flags = (offload->ipv6 ? RTE_MBUF_F_TX_IPV6 : RTE_MBUF_F_TX_IPV4)
                     | (offload->work & UDP_CHECKSUM ? RTE_MBUF_F_TX_UDP_CKSUM : RTE_MBUF_F_TX_TCP_CKSUM)
                     | (offload->segment_size ? RTE_MBUF_F_TX_TCP_SEG : 0);
    mbuf->tx_offload = rte_mbuf_tx_offload(offload->l3, offload->l4 - offload->l3, offload->payload - offload->l4,
                                           offload->segment_size, 0, 0, 0);
}

struct rte_mbuf *shim_mbuf_from(struct rte_mempool *pool, const struct packet *packet) {
    struct rte_mbuf *head = rte_pktmbuf_alloc(pool);
    if (!head) return NULL;
    for (struct rte_mbuf *last = head;; last = last->next, head->nb_segs++) {
        last->data_len = RTE_MIN(packet->len - head->pkt_len, (uint32_t) rte_pktmbuf_tailroom(last));
        memcpy(rte_pktmbuf_mtod(last, void *), packet->data + head->pkt_len, last->data_len);
        if ((head->pkt_len += last->data_len) == packet->len) break;
        if (!(last->next = rte_pktmbuf_alloc(pool))) {
            rte_pktmbuf_free(head);
            return NULL;
        }
    }
    describe(head, &packet->offload);
    return head;
}

uint16_t shim_mbuf_read(const struct rte_mbuf *mbuf, uint8_t *out, uint32_t room) {
    uint16_t segment_size = mbuf->ol_flags & RTE_MBUF_F_RX_LRO ? mbuf->tso_segsz : 0;
    for (; mbuf && mbuf->data_len <= room; out += mbuf->data_len, room -= mbuf->data_len, mbuf = mbuf->next)
        memcpy(out, rte_pktmbuf_mtod(mbuf, const void *), mbuf->data_len);
    memset(out, 0, room);
    return segment_size;
}

void shim_mbufs_free(struct rte_mbuf **mbufs, size_t count) {
    for (size_t i = 0; i < count; i++) rte_pktmbuf_free(mbufs[i]);
}

int shim_port_find(const char *devargs) {
    struct rte_dev_iterator iterator;
    if (dpdk.rte_eth_iterator_init(&iterator, devargs) < 0) return -ENODEV;
    uint16_t port = dpdk.rte_eth_iterator_next(&iterator);
    if (port == RTE_MAX_ETHPORTS) return -ENODEV;
    dpdk.rte_eth_iterator_cleanup(&iterator);
    return port;
}

int shim_port_by_name(const char *name) {
    uint16_t port;
    return dpdk.rte_eth_dev_get_port_by_name(name, &port) ? -ENODEV : port;
}

int shim_probe(const char *devargs) {
    return dpdk.rte_dev_probe(devargs);
}

struct port_info { const char *driver; int numa_node; uint16_t max_rx_queues, max_tx_queues; uint8_t mac[6]; };

int shim_port_info(uint16_t port, struct port_info *out) {
    struct rte_eth_dev_info info;
    int error = dpdk.rte_eth_dev_info_get(port, &info);
    if (error) return error;
    *out = (struct port_info) { info.driver_name, dpdk.rte_eth_dev_socket_id(port), info.max_rx_queues, info.max_tx_queues, { 0 } };
    struct rte_ether_addr mac;
    error = dpdk.rte_eth_macaddr_get(port, &mac);
    memcpy(out->mac, &mac, sizeof out->mac);
    return error;
}

/* By port: the device sums IPv4 headers, which it must be asked to do for the segments that it cuts. */
static bool sums_ipv4[RTE_MAX_ETHPORTS];

struct port_setup {
    struct rte_mempool *pool;
    uint16_t mtu, rx_queues, tx_queues, rx_descriptors, tx_descriptors;
    bool link_interrupt, rx_offloads;
    uint8_t tx_offloads;
};

static bool has(uint64_t flags, uint64_t wanted) {
    return (flags & wanted) == wanted;
}

int shim_port_start(uint16_t port, struct port_setup *setup) {
    struct rte_eth_dev_info info;
    int error = dpdk.rte_eth_dev_info_get(port, &info);
    if (error) return error;
    struct rte_eth_conf conf = { .rxmode.mtu = setup->mtu, .intr_conf.lsc = setup->link_interrupt };
    conf.rx_adv_conf.rss_conf.rss_hf = info.flow_type_rss_offloads & (RTE_ETH_RSS_IP | RTE_ETH_RSS_TCP | RTE_ETH_RSS_UDP);
    if (conf.rx_adv_conf.rss_conf.rss_hf) conf.rxmode.mq_mode = RTE_ETH_MQ_RX_RSS;

    const uint64_t merging = RTE_ETH_RX_OFFLOAD_TCP_CKSUM | RTE_ETH_RX_OFFLOAD_UDP_CKSUM | RTE_ETH_RX_OFFLOAD_TCP_LRO | RTE_ETH_RX_OFFLOAD_SCATTER;
    if (setup->mtu > RTE_ETHER_MTU) conf.rxmode.offloads = info.rx_offload_capa & RTE_ETH_RX_OFFLOAD_SCATTER;
    if (setup->rx_offloads && has(info.rx_offload_capa, merging)) conf.rxmode.offloads = merging;

    const uint64_t cutting = RTE_ETH_TX_OFFLOAD_TCP_CKSUM | RTE_ETH_TX_OFFLOAD_TCP_TSO | RTE_ETH_TX_OFFLOAD_MULTI_SEGS;
    uint64_t offloads = setup->tx_offloads ? info.tx_offload_capa : 0;
    bool cuts = has(offloads, cutting);
    conf.txmode.offloads = offloads & (RTE_ETH_TX_OFFLOAD_TCP_CKSUM | RTE_ETH_TX_OFFLOAD_UDP_CKSUM
                                       | (cuts ? cutting | RTE_ETH_TX_OFFLOAD_IPV4_CKSUM : 0));
    setup->tx_offloads = (offloads & RTE_ETH_TX_OFFLOAD_TCP_CKSUM ? TCP_CHECKSUM : 0) | (offloads & RTE_ETH_TX_OFFLOAD_UDP_CKSUM ? UDP_CHECKSUM : 0)
                         | (cuts ? TCP4_SEGMENTATION | TCP6_SEGMENTATION : 0);
    sums_ipv4[port] = conf.txmode.offloads & RTE_ETH_TX_OFFLOAD_IPV4_CKSUM;

    unsigned node = dpdk.rte_eth_dev_socket_id(port);
    error = dpdk.rte_eth_dev_configure(port, setup->rx_queues, setup->tx_queues, &conf);
    /* Some drivers take the MTU only from this call, and others only from the configuration. */
    if (!error && (error = dpdk.rte_eth_dev_set_mtu(port, setup->mtu)) && (error == -ENOTSUP || setup->mtu == RTE_ETHER_MTU)) error = 0;
    if (!error) error = dpdk.rte_eth_dev_adjust_nb_rx_tx_desc(port, &setup->rx_descriptors, &setup->tx_descriptors);
    for (uint16_t queue = 0; !error && queue < setup->tx_queues; queue++)
        error = dpdk.rte_eth_tx_queue_setup(port, queue, setup->tx_descriptors, node, NULL);
    for (uint16_t queue = 0; !error && queue < setup->rx_queues; queue++)
        error = dpdk.rte_eth_rx_queue_setup(port, queue, setup->rx_descriptors, node, NULL, setup->pool);
    if (!error) error = dpdk.rte_eth_dev_start(port);
    if (error) return error;
    /* Virtual devices that have no filter to open refuse these. */
    (void) dpdk.rte_eth_promiscuous_enable(port);
    (void) dpdk.rte_eth_allmulticast_enable(port);
    return 0;
}

bool shim_port_wants_reset(uint16_t port) {
    return __atomic_exchange_n(&wants_reset[port], false, __ATOMIC_RELAXED);
}

int shim_port_reset(uint16_t port) {
    int error = dpdk.rte_eth_dev_reset(port);
    /* Some drivers ask for a reset and have none. Starting afresh serves them. */
    return error == -ENOTSUP ? dpdk.rte_eth_dev_stop(port) : error;
}

int shim_port_stop(uint16_t port) {
    return dpdk.rte_eth_dev_stop(port);
}

int shim_port_remove(uint16_t port) {
    struct rte_eth_dev_info info;
    int error = dpdk.rte_eth_dev_info_get(port, &info);
    if (!error) error = dpdk.rte_eth_dev_close(port);
    bool has_siblings = !error && dpdk.rte_eth_find_next_of(0, info.device) < RTE_MAX_ETHPORTS;
    return error || has_siblings ? error : dpdk.rte_dev_remove(info.device);
}

int shim_port_set_mac(uint16_t port, const uint8_t bytes[6]) {
    struct rte_ether_addr mac;
    memcpy(&mac, bytes, sizeof mac);
    return dpdk.rte_eth_dev_default_mac_addr_set(port, &mac);
}

int shim_port_set_link(uint16_t port, bool up) {
    return up ? dpdk.rte_eth_dev_set_link_up(port) : dpdk.rte_eth_dev_set_link_down(port);
}

int shim_port_set_flow_control(uint16_t port, bool rx, bool tx, bool negotiate) {
    struct rte_eth_fc_conf conf;
    int error = dpdk.rte_eth_dev_flow_ctrl_get(port, &conf);
    if (error) return error;
    conf.mode = rx && tx ? RTE_ETH_FC_FULL : rx ? RTE_ETH_FC_RX_PAUSE : tx ? RTE_ETH_FC_TX_PAUSE : RTE_ETH_FC_NONE;
    conf.autoneg = negotiate;
    return dpdk.rte_eth_dev_flow_ctrl_set(port, &conf);
}

struct port_link { uint32_t megabits; bool up, full_duplex, negotiated; };

struct port_link shim_port_link(uint16_t port) {
    struct rte_eth_link link;
    if (dpdk.rte_eth_link_get_nowait(port, &link)) return (struct port_link) { 0 };
    uint32_t megabits = link.link_speed == RTE_ETH_SPEED_NUM_UNKNOWN ? 0 : link.link_speed;
    return (struct port_link) { megabits, link.link_status, link.link_duplex, link.link_autoneg };
}

struct port_stats { uint64_t rx_missed, rx_errors, rx_no_buffer, tx_errors; };

struct port_stats shim_port_stats(uint16_t port) {
    struct rte_eth_stats stats;
    if (dpdk.rte_eth_stats_get(port, &stats)) return (struct port_stats) { 0 };
    return (struct port_stats) { stats.imissed, stats.ierrors, stats.rx_nombuf, stats.oerrors };
}

void shim_port_counters(uint16_t port, void (*each)(void *context, const char *name, uint64_t value), void *context) {
    int count = dpdk.rte_eth_xstats_get_names(port, NULL, 0);
    if (count <= 0) return;
    struct rte_eth_xstat_name *names = calloc(count, sizeof *names);
    struct rte_eth_xstat *values = calloc(count, sizeof *values);
    if (names && values && dpdk.rte_eth_xstats_get_names(port, names, count) == count
        && dpdk.rte_eth_xstats_get(port, values, count) == count)
        for (int i = 0; i < count; i++) each(context, names[i].name, values[i].value);
    free(names);
    free(values);
}

/* rte_eth_rx_burst and rte_eth_tx_burst, less the callbacks, of which there are none. */
uint16_t shim_rx_burst(uint16_t port, uint16_t queue, struct rte_mbuf **mbufs, uint16_t count) {
    return port_operations[port].rx_pkt_burst(port_operations[port].rxq.data[queue], mbufs, count);
}

uint16_t shim_tx_burst(uint16_t port, uint16_t queue, struct rte_mbuf **mbufs, uint16_t count) {
    return port_operations[port].tx_pkt_burst(port_operations[port].txq.data[queue], mbufs, count);
}

bool shim_tx_prepare(uint16_t port, uint16_t queue, struct rte_mbuf *mbuf) {
    const struct rte_eth_fp_ops *operations = &port_operations[port];
    if (sums_ipv4[port] && has(mbuf->ol_flags, RTE_MBUF_F_TX_TCP_SEG | RTE_MBUF_F_TX_IPV4)) {
        mbuf->ol_flags |= RTE_MBUF_F_TX_IP_CKSUM;
        rte_pktmbuf_mtod_offset(mbuf, struct rte_ipv4_hdr *, mbuf->l2_len)->hdr_checksum = 0;
    }
    return !operations->tx_pkt_prepare || operations->tx_pkt_prepare(operations->txq.data[queue], &mbuf, 1);
}

struct vhost_events { int (*connected)(int); void (*disconnected)(int); int (*ring_changed)(int, uint16_t, int); void (*hung_up)(int); };

int shim_vhost_open(const char *path, bool client, bool iommu, bool postcopy, bool offloads, const struct vhost_events *events) {
    static struct rte_vhost_device_ops operations;
    if (!operations.new_device) {
        operations.new_device = events->connected;
        operations.destroy_device = events->disconnected;
        operations.vring_state_changed = events->ring_changed;
        operations.destroy_connection = events->hung_up;
    }
    uint64_t flags = RTE_VHOST_USER_NET_COMPLIANT_OL_FLAGS | (client ? RTE_VHOST_USER_CLIENT : 0) | (iommu ? RTE_VHOST_USER_IOMMU_SUPPORT : 0)
                     | (postcopy ? RTE_VHOST_USER_POSTCOPY_SUPPORT : 0);
    /* The library does not pass on a guest's ECN mark, and an mbuf cannot tell UFO from other work. */
    uint64_t unwanted = 1ULL << VIRTIO_NET_F_HOST_ECN | 1ULL << VIRTIO_NET_F_HOST_UFO;
    if (!offloads) unwanted |= 1ULL << VIRTIO_NET_F_CSUM | 1ULL << VIRTIO_NET_F_HOST_TSO4 | 1ULL << VIRTIO_NET_F_HOST_TSO6;
    if (dpdk.rte_vhost_driver_register(path, flags)) return -1;
    if (!dpdk.rte_vhost_driver_disable_features(path, unwanted) && !dpdk.rte_vhost_driver_callback_register(path, &operations)
        && !dpdk.rte_vhost_driver_start(path))
        return 0;
    dpdk.rte_vhost_driver_unregister(path);
    return -1;
}

int shim_vhost_close(const char *path) {
    return dpdk.rte_vhost_driver_unregister(path);
}

int shim_vhost_path(int device, char *path, size_t len) {
    return dpdk.rte_vhost_get_ifname(device, path, len);
}

uint16_t shim_vhost_rings(int device) {
    return dpdk.rte_vhost_get_vring_num(device);
}

int shim_vhost_numa_node(int device) {
    return dpdk.rte_vhost_get_numa_node(device);
}

uint8_t shim_vhost_offloads(int device) {
    uint64_t features = 0;
    if (dpdk.rte_vhost_get_negotiated_features(device, &features) || !has(features, 1ULL << VIRTIO_NET_F_GUEST_CSUM)) return 0;
    return TCP_CHECKSUM | UDP_CHECKSUM | (has(features, 1ULL << VIRTIO_NET_F_GUEST_TSO4) ? TCP4_SEGMENTATION : 0)
           | (has(features, 1ULL << VIRTIO_NET_F_GUEST_TSO6) ? TCP6_SEGMENTATION : 0);
}

int shim_vhost_stop_kicks(int device, uint16_t ring) {
    return dpdk.rte_vhost_enable_guest_notification(device, ring, 0);
}

uint16_t shim_vhost_receive(int device, uint16_t ring, struct rte_mempool *pool, struct rte_mbuf **mbufs, uint16_t count) {
    return dpdk.rte_vhost_dequeue_burst(device, ring, pool, mbufs, count);
}

/* The library only copies from the mbufs, so they need no pool: each points at its packet where that lies. */
uint16_t shim_vhost_send(int device, uint16_t ring, const struct packet *packets, uint16_t count) {
    enum { CHUNK = 32 };
    struct rte_mbuf views[CHUNK], *mbufs[CHUNK];
    count = RTE_MIN(count, CHUNK);
    for (uint16_t i = 0; i < count; i++) {
        struct rte_mbuf *view = mbufs[i] = &views[i];
        view->buf_addr = (void *) packets[i].data;
        view->data_off = 0;
        view->nb_segs = 1;
        view->next = NULL;
        view->pkt_len = view->data_len = packets[i].len;
        describe(view, &packets[i].offload);
    }
    return dpdk.rte_vhost_enqueue_burst(device, ring, mbufs, count);
}
