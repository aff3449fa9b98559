/* Preloaded into the daemon, this gives DPDK's net_ring, which receives what it sends, the habits of real NICs'
 * drivers that cannot be emulated. Whatever would hang or starve such a NIC stops this one until it is reset. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <string.h>

#include <rte_ethdev.h>
#include <rte_mbuf.h>

#define REAL(name) ((__typeof__(name) *) dlsym(RTLD_NEXT, #name))

enum { REFILL = 32, SHORTEST = 17, BUFFER_LEN = 512, MAX_QUEUES = 2, RESET_ETHERTYPE = 0x88b6 };

static eth_rx_burst_t ring_receive;
static eth_tx_burst_t ring_send;
static rte_eth_dev_cb_fn on_reset;
static uint16_t the_port, mtu = RTE_ETHER_MTU;
static volatile bool stopped;
static int resets_to_refuse;

/* Like e1000, it chains buffers. Like i40e, it runs dry if more is asked for than one call refills. */
static uint16_t receive(void *queue, struct rte_mbuf **mbufs, uint16_t count) {
    stopped |= count > REFILL;
    count = stopped ? 0 : ring_receive(queue, mbufs, count);
    for (uint16_t i = 0; i < count; i++)
        for (struct rte_mbuf *last = mbufs[i], *next; last->data_len > BUFFER_LEN; last = last->next = next) {
            next = rte_pktmbuf_alloc(last->pool);
            next->data_len = last->data_len - BUFFER_LEN;
            memcpy(rte_pktmbuf_mtod(next, char *), rte_pktmbuf_mtod(last, char *) + BUFFER_LEN, next->data_len);
            last->data_len = BUFFER_LEN;
            mbufs[i]->nb_segs++;
        }
    return count;
}

/* Like ice, it hangs on a runt. One Ethernet type stands for its parent function being reset. */
static uint16_t send_frames(void *queue, struct rte_mbuf **mbufs, uint16_t count) {
    for (uint16_t i = 0; i < count; i++) {
        stopped |= mbufs[i]->pkt_len < SHORTEST || mbufs[i]->pkt_len > mtu + 18u;
        if (rte_pktmbuf_mtod(mbufs[i], struct rte_ether_hdr *)->ether_type == RTE_BE16(RESET_ETHERTYPE)) {
            stopped = true;
            resets_to_refuse = 1;
            if (on_reset) on_reset(the_port, RTE_ETH_EVENT_INTR_RESET, NULL, NULL);
        }
    }
    return stopped ? 0 : ring_send(queue, mbufs, count);
}

/* Like iavf, it refuses queues that it advertises, and like mana it wants as many each way. */
int rte_eth_dev_configure(uint16_t port, uint16_t rx, uint16_t tx, const struct rte_eth_conf *conf) {
    return rx > MAX_QUEUES || rx != tx ? -EINVAL : REAL(rte_eth_dev_configure)(port, rx, tx, conf);
}

/* Like ena, it takes its MTU only from this call. */
int rte_eth_dev_set_mtu(uint16_t port __rte_unused, uint16_t wanted) {
    mtu = wanted;
    return 0;
}

int rte_eth_dev_start(uint16_t port) {
    int error = REAL(rte_eth_dev_start)(port);
    struct rte_eth_fp_ops *operations = &rte_eth_fp_ops[the_port = port];
    ring_receive = operations->rx_pkt_burst;
    ring_send = operations->tx_pkt_burst;
    operations->rx_pkt_burst = receive;
    operations->tx_pkt_burst = send_frames;
    return error;
}

int rte_eth_dev_callback_register(uint16_t port __rte_unused, enum rte_eth_event_type event, rte_eth_dev_cb_fn callback,
                                  void *context __rte_unused) {
    if (event == RTE_ETH_EVENT_INTR_RESET) on_reset = callback;
    return 0;
}

/* The first try comes while the parent is still away. */
int rte_eth_dev_reset(uint16_t port) {
    if (resets_to_refuse-- > 0) return -EAGAIN;
    stopped = false;
    mtu = RTE_ETHER_MTU;
    return rte_eth_dev_stop(port);
}
