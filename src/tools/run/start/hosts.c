#include <ifaddrs.h>
#include <limits.h>
#include <netdb.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>
#include "tools/run/start/hosts.h"

static void AddHost(Hosts *hosts, const char name[], int slots)
{
  int host = 0;

  while (host < hosts->count && strcmp(hosts->items[host].name, name) != 0) host++;
  if (host == hosts->count) {
    hosts->items = realloc(hosts->items, ++hosts->count * sizeof(Host)); /* NOLINT(bugprone-suspicious-realloc-usage): fatal */
    if (!hosts->items) Die(1, "cannot allocate");
    hosts->items[host] = (Host){.name = name};
  }
  hosts->items[host].slots += slots;
}

const char *HostsParse(Hosts *hosts, const char list[])
{
  Words       entries = {0};
  const char *wrong   = NULL;

  AddSplit(&entries, list, ",");
  for (int i = 0; i < entries.count && !wrong; i++) {
    char      *name = entries.items[i], *colon = strchr(name, ':'), *end = NULL;
    const bool open  = colon && (!strcmp(colon, ":*") || !strcmp(colon, ":auto")); /* Open MPI's "as many as it has cores" */
    const long slots = open ? sysconf(_SC_NPROCESSORS_ONLN) : colon ? strtol(colon + 1, &end, 10) : 1;

    if (name == colon || *name == '-' || strpbrk(name, " \t\n") || (end && *end) || slots < 1 || slots > USHRT_MAX) wrong = name;
    else AddHost(hosts, Text("%.*s", (int)strcspn(name, ":"), name), (int)slots);
  }
  free(entries.items);
  return entries.count ? wrong : list;
}

void HostsFromSlurm(Hosts *hosts)
{
  char *tasks = getenv("SLURM_TASKS_PER_NODE"), name[256]; /* as in 2(x3),1 */
  long  slots = 1, repeats = 0;

  if (!getenv("SLURM_JOB_ID") || !getenv("SLURM_JOB_NODELIST")) return;
  FILE *names = popen("scontrol show hostnames \"$SLURM_JOB_NODELIST\" </dev/null 2>/dev/null", "re");

  if (!names) return;
  for (; fscanf(names, "%255s", name) == 1; repeats--) {
    if (repeats <= 0 && tasks && *tasks) {
      slots   = strtol(tasks, &tasks, 10);
      repeats = StartsWith(tasks, "(x") ? strtol(tasks + 2, &tasks, 10) : 1;
      tasks += strspn(tasks, "),");
    }
    AddHost(hosts, Text("%s", name), slots > 0 ? (int)slots : 1);
  }
  pclose(names);
}

static int Load(const Host *host)
{
  return host->workers + host->spares;
}

/* The first host with a free slot, where a spare prefers one that will not be lost with a worker; or else the least crowded. */
static Host *ChooseHost(const Hosts *hosts, bool forSpare)
{
  Host *vacant = NULL, *leastCrowded = NULL;

  for (Host *host = hosts->items; host < hosts->items + hosts->count; host++) {
    if (host->lost) continue;
    if (Load(host) < host->slots && (!forSpare || !host->workers)) return host;
    if (Load(host) < host->slots && !vacant) vacant = host;
    if (!leastCrowded || (long)Load(host) * leastCrowded->slots < (long)Load(leastCrowded) * host->slots) leastCrowded = host;
  }
  if (!leastCrowded) abort(); /* the launcher never lets all be lost */
  return vacant ? vacant : leastCrowded;
}

/* Copies of a worker's data go to other workers, so they are safe only if some of those are elsewhere. */
static void SpreadWorkers(Hosts *hosts)
{
  Host *first = NULL;

  for (Host *host = hosts->items; host < hosts->items + hosts->count; host++) {
    if (host->lost) continue;
    if (!first) first = host;
    else {
      host->workers = first->workers / 2 < host->slots ? first->workers / 2 : host->slots;
      first->workers -= host->workers;
      return;
    }
  }
}

void HostsPlace(Hosts *hosts, int workers, int spares, bool spread)
{
  int process = 0;

  for (int host = 0; host < hosts->count; host++) hosts->items[host].workers = hosts->items[host].spares = 0;
  for (int i = 0; i < workers; i++) ChooseHost(hosts, false)->workers++;
  if (spread && HostsWithWorkers(hosts) == 1) SpreadWorkers(hosts);
  for (int i = 0; i < spares; i++) ChooseHost(hosts, true)->spares++;

  free(hosts->hostOf);
  hosts->processes = workers + spares;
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

char *HostsProcessList(const Hosts *hosts)
{
  Buffer list = {0};

  for (int process = 0; process < hosts->processes; process++) AddEntry(&list, hosts->items[hosts->hostOf[process]].name, 0);
  return list.bytes;
}
