#include <ifaddrs.h>
#include <math.h>
#include <netdb.h>
#include <stdlib.h>
#include <string.h>
#include "tools/run/start/hosts.h"

static int Load(const Host *host)
{
  return host->workers + host->spares;
}

/* Seconds by which the newest files of two hosts may differ, and still be of one launch. */
static const double SAME_STATE = 60;

/* The lower goes first: hosts with the newest state, then with any, then the others, and last those that have given trouble. */
static int Precedence(const Host *host, double newest)
{
  if (host->troubles > 1) return 3;
  return host->stateAge == INFINITY ? 2 : host->stateAge > newest + SAME_STATE || !host->wasUsed;
}

/* The hosts that are not lost, by precedence and then as listed. The list ends with NULL. */
static Host **Ranking(const Hosts *hosts)
{
  Host **ranking = Allocate(hosts->count + 1, sizeof(Host *)), **next = ranking;
  double newest = INFINITY;

  for (int host = 0; host < hosts->count; host++)
    if (!hosts->items[host].lost) newest = Earlier(newest, hosts->items[host].stateAge);
  for (int precedence = 0; precedence <= 3; precedence++)
    for (Host *host = hosts->items; host < hosts->items + hosts->count; host++)
      if (!host->lost && Precedence(host, newest) == precedence) *next++ = host;
  return ranking;
}

/* The first host with a free slot, where a spare prefers one that will not be lost with a worker; or else the least crowded. */
static Host *ChooseHost(Host *const ranking[], bool forSpare)
{
  Host *vacant = NULL, *leastCrowded = NULL;

  for (Host *host; (host = *ranking++);) {
    if (Load(host) < host->slots && (!forSpare || !host->workers)) return host;
    if (Load(host) < host->slots && !vacant) vacant = host;
    if (!leastCrowded || (long)Load(host) * leastCrowded->slots < (long)Load(leastCrowded) * host->slots) leastCrowded = host;
  }
  if (!leastCrowded) abort(); /* the launcher never lets all be lost */
  return vacant ? vacant : leastCrowded;
}

/* Copies of a worker's data go to other workers, so they are safe only if some of those are elsewhere. */
static void SpreadWorkers(Host *first, Host *second)
{
  second->workers = first->workers / 2 < second->slots ? first->workers / 2 : second->slots;
  first->workers -= second->workers;
}

void HostsPlace(Hosts *hosts, int workers, int spares, bool spread)
{
  const bool isFirst = !HostsWithWorkers(hosts);

  for (Host *host = hosts->items; host < hosts->items + hosts->count; host++) {
    host->wasUsed = isFirst || HostIsUsed(host);
    host->workers = host->spares = 0;
  }
  Host **ranking = Ranking(hosts);

  for (int i = 0; i < workers; i++) ChooseHost(ranking, false)->workers++;
  if (spread && HostsWithWorkers(hosts) == 1 && ranking[1]) SpreadWorkers(ranking[0], ranking[1]);
  for (int i = 0; i < spares; i++) ChooseHost(ranking, true)->spares++;
  free(ranking);
  HostsNumber(hosts, workers + spares);
}

void HostsNumber(Hosts *hosts, int processes)
{
  int process = 0;

  free(hosts->hostOf);
  hosts->processes = processes;
  hosts->hostOf    = Allocate(hosts->processes, sizeof(int));
  for (int host = 0; host < hosts->count; host++)
    for (int i = 0; i < hosts->items[host].workers; i++) hosts->hostOf[process++] = host;
  for (int host = 0; host < hosts->count; host++)
    for (int i = 0; i < hosts->items[host].spares; i++) hosts->hostOf[process++] = host;
}

int HostsLost(const Hosts *hosts)
{
  int count = 0;

  for (int host = 0; host < hosts->count; host++) count += hosts->items[host].lost;
  return count;
}

int HostsLiveSlots(const Hosts *hosts)
{
  int count = 0;

  for (int host = 0; host < hosts->count; host++) count += hosts->items[host].lost ? 0 : hosts->items[host].slots;
  return count;
}

int HostsWithWorkers(const Hosts *hosts)
{
  int count = 0;

  for (int host = 0; host < hosts->count; host++) count += hosts->items[host].workers > 0;
  return count;
}

int HostsInStep(const Hosts *hosts, int step)
{
  int count = 0;

  for (int host = 0; host < hosts->count; host++) count += hosts->items[host].step == step;
  return count;
}

bool HostIsUsed(const Host *host)
{
  return Load(host) > 0 || host->mayBeUsed;
}

static bool IsSameAddress(const struct sockaddr *wanted, const struct sockaddr *own)
{
  if (!own || own->sa_family != wanted->sa_family) return false;
  if (wanted->sa_family == AF_INET6)
    return IN6_ARE_ADDR_EQUAL(&((const struct sockaddr_in6 *)wanted)->sin6_addr, &((const struct sockaddr_in6 *)own)->sin6_addr);
  const in_addr_t address = ((const struct sockaddr_in *)wanted)->sin_addr.s_addr;

  return address == ((const struct sockaddr_in *)own)->sin_addr.s_addr || ntohl(address) >> IN_CLASSA_NSHIFT == IN_LOOPBACKNET;
}

bool HostIsLocal(const Host *host)
{
  struct addrinfo *addresses;
  struct ifaddrs  *interfaces = NULL;
  bool             local      = false;

  if (!strcmp(host->name, OwnHostName())) return true;
  if (getaddrinfo(host->name, NULL, &(struct addrinfo){.ai_socktype = SOCK_DGRAM}, &addresses)) return false;
  if (getifaddrs(&interfaces)) interfaces = NULL;
  for (const struct addrinfo *address = addresses; address; address = address->ai_next)
    for (const struct ifaddrs *own = interfaces; own; own = own->ifa_next) local |= IsSameAddress(address->ai_addr, own->ifa_addr);
  freeifaddrs(interfaces);
  freeaddrinfo(addresses);
  return local;
}

/* A count of 0 is left out. The buffer always holds a whole string. */
static void AddEntry(Buffer *list, const char name[], int count)
{
  char *entry = count ? Text("%s:%d", name, count) : Text("%s", name);

  if (list->size) list->bytes[list->size - 1] = ',';
  BufferAppend(list, entry, strlen(entry) + 1);
  free(entry);
}

char *HostsPlacementList(const Hosts *hosts)
{
  Buffer list = {0};

  for (int first = 0, next = 1; next <= hosts->processes; next++) {
    if (next < hosts->processes && hosts->hostOf[next] == hosts->hostOf[first]) continue;
    AddEntry(&list, hosts->items[hosts->hostOf[first]].name, next - first);
    first = next;
  }
  return list.bytes;
}

char *HostsSlotList(const Hosts *hosts)
{
  Buffer list = {0};

  for (const Host *host = hosts->items; host < hosts->items + hosts->count; host++)
    if (HostIsUsed(host)) AddEntry(&list, host->name, host->slots);
  return list.bytes;
}

char *HostsStepList(const Hosts *hosts, int step)
{
  Buffer list = {0};

  for (const Host *host = hosts->items; host < hosts->items + hosts->count; host++)
    if (host->step == step) AddEntry(&list, host->name, 0);
  return list.bytes;
}

char *HostsProcessList(const Hosts *hosts)
{
  Buffer list = {0};

  for (int process = 0; process < hosts->processes; process++) AddEntry(&list, hosts->items[hosts->hostOf[process]].name, 0);
  return list.bytes;
}
