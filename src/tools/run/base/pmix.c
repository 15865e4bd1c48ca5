#include <arpa/inet.h>
#include <netinet/tcp.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>
#include "tools/run/base/pmix.h"
#include "tools/run/base/util.h"

/* There is a variable for each version of the protocol, as in PMIX_SERVER_URI41=name.0;tcp4://127.0.0.1:40000. */
static const char SCHEME[] = ";tcp4://";

static const char *AddressIn(const char variable[])
{
  const char *scheme = StartsWith(variable, "PMIX_SERVER_URI") ? strstr(variable, SCHEME) : NULL;

  return scheme ? scheme + strlen(SCHEME) : NULL;
}

bool PmixFindServer(struct sockaddr_in *server)
{
  for (char **variable = environ; *variable; variable++) {
    const char    *address = AddressIn(*variable);
    char           host[INET_ADDRSTRLEN];
    unsigned short port;

    if (!address || sscanf(address, "%15[0-9.]:%hu", host, &port) != 2) continue;
    *server = (struct sockaddr_in){.sin_family = AF_INET, .sin_port = htons(port)};
    return inet_pton(AF_INET, host, &server->sin_addr) == 1;
  }
  return false;
}

static int WithoutDelay(int connection)
{
  setsockopt(connection, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int));
  return connection;
}

int PmixConnect(const struct sockaddr_in *server)
{
  int connection = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);

  if (connection >= 0 && connect(WithoutDelay(connection), (const struct sockaddr *)server, sizeof *server)) Close(&connection);
  return connection;
}

int PmixListen(void)
{
  const struct sockaddr_in anyPort  = {.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};
  const int                listener = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);

  if (listener < 0 || bind(listener, (const struct sockaddr *)&anyPort, sizeof anyPort) || listen(listener, SOMAXCONN))
    Die(1, "cannot listen for a rank");
  return listener;
}

static unsigned PortOf(int listener)
{
  struct sockaddr_in own = {0};

  getsockname(listener, (struct sockaddr *)&own, &(socklen_t){sizeof own});
  return ntohs(own.sin_port);
}

void PmixRedirect(int listener)
{
  for (char **variable = environ; *variable; variable++) {
    const char *address = AddressIn(*variable);

    if (address) *variable = Text("%.*s127.0.0.1:%u", (int)(address - *variable), *variable, PortOf(listener));
  }
}

/* TCP carries no credentials, but the kernel lists the owner of the caller's socket. A closed one has no inode, and no true owner. */
static bool IsOwnCaller(const struct sockaddr_in *caller, unsigned port)
{
  FILE *table = fopen("/proc/net/tcp", "re");
  char  line[256];
  bool  own = false;

  if (!table) return false;
  while (!own && fgets(line, sizeof line, table)) {
    unsigned      from, fromPort, to, toPort, user;
    unsigned long inode;

    own = sscanf(line, "%*d: %x:%x %x:%x %*x %*s %*s %*x %u %*d %lu", &from, &fromPort, &to, &toPort, &user, &inode) == 6 &&
          from == caller->sin_addr.s_addr && fromPort == ntohs(caller->sin_port) && to == htonl(INADDR_LOOPBACK) && toPort == port &&
          inode && user == geteuid();
  }
  fclose(table);
  return own;
}

int PmixAccept(int listener)
{
  struct sockaddr_in caller     = {0};
  int                connection = accept4(listener, (struct sockaddr *)&caller, &(socklen_t){sizeof caller}, SOCK_CLOEXEC);

  /* The table is read in pieces, so a socket that closes meanwhile can hide another. */
  for (int turn = 0; connection >= 0 && turn < 3; turn++)
    if (IsOwnCaller(&caller, PortOf(listener))) return WithoutDelay(connection);
  Close(&connection);
  return -1;
}
