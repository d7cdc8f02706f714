/* For the benchmark of `send`, on loopback: the plain relay that it is compared with, and the talkers and listeners.
 *
 *   media relay IN OUT COUNT                 each port from IN on goes to its twin from OUT on, until killed
 *   media talk  IN OUT COUNT SECONDS         as fast as it can. Prints the packets a second that reach OUT
 *   media talk  IN OUT COUNT SECONDS RATE    at that rate. Prints that, and the 99th percentile of their delay
 */
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <linux/sock_diag.h>
#include <netinet/udp.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <time.h>

enum { SIZE = 100, BATCH = 64, BURST = 16, MOST_PORTS = 1000 };

static struct sockaddr_in loopback(int port) {
    return (struct sockaddr_in){AF_INET, htons(port), {htonl(INADDR_LOOPBACK)}};
}

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

static int listen_on(int first, int count, int buffer, int *sockets) {
    int poller = epoll_create1(0);
    for (int i = 0; i < count; i++) {
        struct sockaddr_in address = loopback(first + i);
        sockets[i] = socket(AF_INET, SOCK_DGRAM | SOCK_NONBLOCK, 0);
        setsockopt(sockets[i], SOL_SOCKET, SO_RCVBUF, &buffer, sizeof buffer);
        if (bind(sockets[i], (void *)&address, sizeof address)) perror("bind"), exit(1);
        epoll_ctl(poller, EPOLL_CTL_ADD, sockets[i], &(struct epoll_event){EPOLLIN, {.u32 = i}});
    }
    return poller;
}

static void relay(int in, int out, int count) {
    int sockets[MOST_PORTS], poller = listen_on(in, count, 1 << 20, sockets), way = socket(AF_INET, SOCK_DGRAM, 0);
    struct epoll_event ready[MOST_PORTS];
    char packet[65536];
    for (;;)
        for (int left = epoll_wait(poller, ready, count, -1); left-- > 0;) {
            int i = ready[left].data.u32, size;
            struct sockaddr_in to = loopback(out + i);
            for (int turn = 0; turn < BATCH && (size = recv(sockets[i], packet, sizeof packet, 0)) >= 0; turn++)
                sendto(way, packet, size, 0, (void *)&to, sizeof to);
        }
}

static int by_size(const void *a, const void *b) { return (*(double *)a > *(double *)b) - (*(double *)a < *(double *)b); }

static void talk(int in, int out, int count, double seconds, double rate) {
    /* At full speed the listeners read nothing, and the kernel counts what overflows their smallest of buffers. */
    int sockets[MOST_PORTS], poller = listen_on(out, count, rate ? 1 << 20 : 0, sockets);
    int way = socket(AF_INET, SOCK_DGRAM, 0), size;
    double *delays = malloc(sizeof(double) * (rate * seconds + 1)), began = now(), time, then;
    struct epoll_event ready[BATCH];
    /* And the kernel cuts each write into a burst, or the talker would be slower than the relay. */
    if (!rate) setsockopt(way, SOL_UDP, UDP_SEGMENT, &(int){SIZE}, sizeof(int));
    char payload[BURST * SIZE] = {0}, packet[2 * SIZE];
    long sent = 0, heard = 0;
    while ((time = now()) < began + seconds) {
        if (!rate || sent < (time - began) * rate) {
            struct sockaddr_in to = loopback(in + sent++ % count);
            memcpy(payload, &time, sizeof time);
            sendto(way, payload, rate ? SIZE : sizeof payload, 0, (void *)&to, sizeof to);
        }
        for (int left = rate ? epoll_wait(poller, ready, BATCH, 0) : 0; left-- > 0;)
            if ((size = recv(sockets[ready[left].data.u32], packet, sizeof packet, 0)) >= SIZE) {
                memcpy(&then, packet + size - SIZE, sizeof then);
                if (then >= began) delays[heard++] = now() - then;
            }
    }
    qsort(delays, heard, sizeof(double), by_size);
    double p99 = heard ? delays[heard * 99 / 100] : 0;
    for (int i = 0; i < count && !rate; i++) {
        unsigned memory[SK_MEMINFO_VARS];
        getsockopt(sockets[i], SOL_SOCKET, SO_MEMINFO, memory, &(socklen_t){sizeof memory});
        heard += memory[SK_MEMINFO_DROPS];
    }
    printf("%f %f\n", heard / seconds, p99);
}

int main(int count, char **words) {
    if (count == 5) relay(atoi(words[2]), atoi(words[3]), atoi(words[4]));
    if (count < 6) return 2;
    talk(atoi(words[2]), atoi(words[3]), atoi(words[4]), atof(words[5]), count > 6 ? atof(words[6]) : 0);
}
