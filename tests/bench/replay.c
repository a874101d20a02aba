/*
 * replay SCRIPT PORT CLIENTS REPEATS: hold each of a script's conversations on a loopback
 * connection of its own, and print the seconds that they all took. A wrong byte ends the run.
 *
 * A script is a series of steps, each one letter, a 64-bit length and that many bytes:
 *   C  connect     S  send the bytes     E  expect the bytes
 *   H  expect an HTTP head with a 2xx status     Z  expect the close
 */
#define _GNU_SOURCE
#include <err.h>
#include <fcntl.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <time.h>
#include <unistd.h>

#define INBOX (1 << 20)

struct step {
	char kind;
	uint64_t length;
	char bytes[];
} __attribute__((packed));

struct peer {
	int fd;
	size_t from, to;
	char inbox[INBOX];
};

static const struct step **openings;
static size_t conversations, repeats;
static atomic_size_t claimed;
static struct sockaddr_in server = { .sin_family = AF_INET };

static const struct step *following(const struct step *step)
{
	return (const struct step *)(step->bytes + step->length);
}

static size_t refill(struct peer *peer)
{
	if (peer->from == peer->to) {
		ssize_t count = recv(peer->fd, peer->inbox, INBOX, 0);
		if (count < 0)
			err(1, "recv");
		peer->from = 0;
		peer->to = count;
	}
	return peer->to - peer->from;
}

static void play(struct peer *peer, const struct step *step)
{
	static const struct timeval limit = { .tv_sec = 60 };
	size_t done = 0, count;
	char *head, *blank;

	switch (step->kind) {
	case 'C':
		peer->fd = socket(AF_INET, SOCK_STREAM, 0);
		setsockopt(peer->fd, IPPROTO_TCP, TCP_NODELAY, &(int){ 1 }, sizeof(int));
		setsockopt(peer->fd, SOL_SOCKET, SO_RCVTIMEO, &limit, sizeof limit);
		setsockopt(peer->fd, SOL_SOCKET, SO_SNDTIMEO, &limit, sizeof limit);
		if (connect(peer->fd, (struct sockaddr *)&server, sizeof server))
			err(1, "connect");
		break;
	case 'S':
		for (; done < step->length; done += count)
			if ((ssize_t)(count = send(peer->fd, step->bytes + done, step->length - done, MSG_NOSIGNAL)) < 0)
				err(1, "send");
		break;
	case 'E':
		for (; done < step->length; done += count, peer->from += count) {
			if ((count = refill(peer)) > step->length - done)
				count = step->length - done;
			if (!count || memcmp(peer->inbox + peer->from, step->bytes + done, count))
				errx(1, "the reply is not the expected one");
		}
		break;
	case 'H':
		count = refill(peer);
		head = peer->inbox + peer->from;
		if (count < 12 || head[9] != '2' || !(blank = memmem(head, count, "\r\n\r\n", 4)))
			errx(1, "the reply is not an HTTP success");
		peer->from = blank + 4 - peer->inbox;
		break;
	case 'Z':
		if (refill(peer))
			errx(1, "the reply goes on past its end");
		close(peer->fd);
	}
}

static void *converse(void *memory)
{
	for (size_t mine; (mine = claimed++) < conversations * repeats;) {
		const struct step *step = openings[mine % conversations];
		for (; step->kind != 'Z'; step = following(step))
			play(memory, step);
		play(memory, step);
	}
	return NULL;
}

int main(int argc, char **argv)
{
	if (argc != 5)
		errx(2, "usage: replay SCRIPT PORT CLIENTS REPEATS");
	repeats = atoi(argv[4]);
	int script = open(argv[1], O_RDONLY), clients = atoi(argv[3]);
	off_t size = lseek(script, 0, SEEK_END);
	const char *map = mmap(NULL, size, PROT_READ, MAP_PRIVATE | MAP_POPULATE, script, 0);
	if (map == MAP_FAILED || clients < 1 || clients > 256)
		errx(2, "cannot read the script, or CLIENTS is not from 1 to 256");
	server.sin_port = htons(atoi(argv[2]));
	server.sin_addr.s_addr = htonl(INADDR_LOOPBACK);

	openings = calloc(size / sizeof(struct step), sizeof *openings);
	for (const struct step *step = (const void *)map; (const char *)step < map + size; step = following(step))
		if (step->kind == 'C')
			openings[conversations++] = step;

	pthread_t threads[256];
	struct timespec start, end;
	clock_gettime(CLOCK_MONOTONIC, &start);
	for (int each = 0; each < clients; each++)
		pthread_create(&threads[each], NULL, converse, calloc(1, sizeof(struct peer)));
	for (int each = 0; each < clients; each++)
		pthread_join(threads[each], NULL);
	clock_gettime(CLOCK_MONOTONIC, &end);
	printf("%.6f\n", end.tv_sec - start.tv_sec + (end.tv_nsec - start.tv_nsec) / 1e9);
}
