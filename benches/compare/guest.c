/* A guest that sends to its one DPDK port and counts what comes back. It prints lines of "figure NAME VALUE".
 *
 *   guest EAL-ARGUMENTS -- small   64-byte frames: the highest rate at which a trial loses none, and round-trip
 *                                  times at half the rate that the switch can carry.
 *   guest EAL-ARGUMENTS -- bulk    TCP segments, as aggregates if the port offers that, with a fixed window.
 */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <rte_cycles.h>
#include <rte_ethdev.h>
#include <rte_ip.h>
#include <rte_tcp.h>

enum { BURST = 32, RING = 1024, HEADERS = 54, SEGMENT = 1448, SEGMENTS = 44, WINDOW = 512 << 10, SAMPLING = 17, SAMPLES = 1 << 20 };
static const double TRIAL_SECONDS = 0.5;

static struct rte_mempool *pool;
static uint32_t delays[SAMPLES];
static size_t arrivals, samples;

static void need(int ok, const char *what) {
    if (!ok) rte_exit(1, "%s failed\n", what);
}

/* A TCP segment with the time as its sequence number. Its payload is whatever the buffers held. */
static struct rte_mbuf *segment(uint32_t payload, uint32_t now) {
    struct rte_mbuf *head = rte_pktmbuf_alloc(pool);
    need(head != NULL, "allocating");
    struct rte_ether_hdr *link = rte_pktmbuf_mtod(head, void *);
    struct rte_ipv4_hdr *ip = (void *) (link + 1);
    struct rte_tcp_hdr *tcp = (void *) (ip + 1);
    *link = (struct rte_ether_hdr) { { { 2, 0, 0, 0, 0, 2 } }, { { 2, 0, 0, 0, 0, 1 } }, RTE_BE16(RTE_ETHER_TYPE_IPV4) };
    *ip = (struct rte_ipv4_hdr) { .version_ihl = 0x45, .total_length = rte_cpu_to_be_16(40 + payload), .time_to_live = 64,
                                  .next_proto_id = IPPROTO_TCP, .src_addr = RTE_BE32(0x0a000001), .dst_addr = RTE_BE32(0x0a000002) };
    ip->hdr_checksum = rte_ipv4_cksum(ip);
    *tcp = (struct rte_tcp_hdr) { .src_port = 1, .dst_port = 2, .sent_seq = now, .data_off = 0x50, .tcp_flags = RTE_TCP_ACK_FLAG };
    head->pkt_len = head->data_len = HEADERS + payload;
    if (payload > SEGMENT) {
        tcp->cksum = rte_ipv4_phdr_cksum(ip, 0);
        head->ol_flags = RTE_MBUF_F_TX_IPV4 | RTE_MBUF_F_TX_TCP_CKSUM | RTE_MBUF_F_TX_TCP_SEG;
        head->tx_offload = rte_mbuf_tx_offload(14, 20, 20, SEGMENT, 0, 0, 0);
    }
    return head;
}

/* Takes what has come back, and returns its bytes of payload. */
static uint64_t collect(void) {
    struct rte_mbuf *mbufs[BURST];
    uint64_t bytes = 0;
    uint16_t count = rte_eth_rx_burst(0, 0, mbufs, BURST);
    uint32_t now = count ? rte_rdtsc() : 0;
    for (uint16_t i = 0; i < count; i++)
        if (arrivals++ % SAMPLING == 0 && samples < SAMPLES)
            delays[samples++] = now - rte_pktmbuf_mtod_offset(mbufs[i], struct rte_tcp_hdr *, 34)->sent_seq;
    for (uint16_t i = 0; i < count; i++) bytes += mbufs[i]->pkt_len - HEADERS;
    rte_pktmbuf_free_bulk(mbufs, count);
    return bytes;
}

/* Offers a rate for a trial, or with a window as much as fits it. Returns the rate that came back, and whether all did. */
static double offer(double per_second, uint32_t payload, uint64_t window, bool *whole) {
    uint64_t hz = rte_get_tsc_hz(), start = rte_rdtsc(), length = hz * TRIAL_SECONDS, offered = 0, returned = 0;
    samples = 0;
    for (uint64_t now; (now = rte_rdtsc()) - start < length; returned += collect()) {
        struct rte_mbuf *mbufs[BURST];
        uint64_t due = window ? (returned + window) / payload : (now - start) * per_second / hz;
        uint16_t count = due > offered ? RTE_MIN(due - offered, (uint64_t) BURST) : 0;
        for (uint16_t i = 0; i < count; i++) mbufs[i] = segment(payload, now);
        uint16_t sent = rte_eth_tx_burst(0, 0, mbufs, count);
        rte_pktmbuf_free_bulk(mbufs + sent, count - sent);
        offered += window ? sent : count;
    }
    while (rte_rdtsc() - start < length + hz / 50) returned += collect();
    *whole = returned == offered * payload && offered > 0.99 * per_second * TRIAL_SECONDS;
    return returned / payload / TRIAL_SECONDS;
}

static int compare(const void *a, const void *b) {
    return (*(const uint32_t *) a > *(const uint32_t *) b) - (*(const uint32_t *) a < *(const uint32_t *) b);
}

static void small(void) {
    bool whole;
    double most = offer(0, 6, 6 * RING / 2, &whole), low = 0, high = most;
    for (int step = 0; step < 8; step++) {
        double rate = (low + high) / 2;
        offer(rate, 6, 0, &whole);
        *(whole ? &low : &high) = rate;
    }
    offer(most / 2, 6, 0, &whole);
    qsort(delays, samples, sizeof *delays, compare);
    double microsecond = rte_get_tsc_hz() / 1e6;
    printf("figure vm_echo %f\nfigure vm_loss_free %f\n", most / 1e6, low / 1e6);
    printf("figure vm_delay_median %f\nfigure vm_delay_99.9 %f\n", delays[samples / 2] / microsecond, delays[samples * 999 / 1000] / microsecond);
}

int main(int argc, char **argv) {
    need(rte_eal_init(argc, argv) >= 0, "starting DPDK");
    struct rte_eth_dev_info info;
    need(!rte_eth_dev_info_get(0, &info), "finding the port");
    bool bulk = !strcmp(argv[argc - 1], "bulk"), aggregates = bulk && info.tx_offload_capa & RTE_ETH_TX_OFFLOAD_TCP_TSO, whole;
    struct rte_eth_conf conf = { 0 };
    if (aggregates) {
        conf.txmode.offloads = RTE_ETH_TX_OFFLOAD_TCP_CKSUM | RTE_ETH_TX_OFFLOAD_TCP_TSO;
        conf.rxmode.offloads = RTE_ETH_RX_OFFLOAD_TCP_CKSUM | RTE_ETH_RX_OFFLOAD_UDP_CKSUM | RTE_ETH_RX_OFFLOAD_TCP_LRO | RTE_ETH_RX_OFFLOAD_SCATTER;
    }
    struct rte_mempool *rx_pool = rte_pktmbuf_pool_create("rx", 4 * RING, 256, 0, RTE_MBUF_DEFAULT_BUF_SIZE, 0);
    pool = aggregates ? rte_pktmbuf_pool_create("tx", RING + 256, 32, 0, UINT16_MAX, 0) : rx_pool;
    need(pool && rx_pool && !rte_eth_dev_configure(0, 1, 1, &conf) && !rte_eth_tx_queue_setup(0, 0, RING, 0, NULL)
         && !rte_eth_rx_queue_setup(0, 0, RING, 0, NULL, rx_pool) && !rte_eth_dev_start(0), "starting the port");
    rte_delay_ms(1000);
    uint32_t payload = !bulk ? 6 : aggregates ? SEGMENT * SEGMENTS : SEGMENT;
    offer(1000, payload, 0, &whole);
    if (bulk) printf("figure vm_bulk %f\n", offer(0, payload, WINDOW, &whole) * payload * 8 / 1e9);
    else small();
}
