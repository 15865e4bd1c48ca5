#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include "tools/run/agent/binding.h"
#include "tools/run/base/local.h"
#include "tools/run/base/pmix.h"
#include "tools/run/base/report.h"
#include "tools/run/monitor/stub.h"
#include "tools/run/monitor/tunnel.h"

/* Seconds for Hydra to answer a dead rank's last request, and for an aborting rank's last words to get ahead of its abort. */
static const double TO_ANSWER = 1, BEFORE_ABORT = 0.1;
static const char   ABORT[] = "cmd=abort exitcode=";

typedef struct {
  Link              *agent;
  bool               joined; /* its stub has called */
  int                stub;   /* the connection, until the stub is gone */
  bool               underHydra;
  struct sockaddr_in pmixServer;
  Stream             streams[STREAM_COUNT];
  bool               usedPmi;
  double             pmiHeldUntil, pmiClosedAt;
  bool               ended, lost;
} Process;

struct Tunnel {
  const Hosts *hosts;
  Link        *agents, *launcher;
  Process     *processes;
  int          listener;
  Buffer       callers; /* an int for each connection that has not yet said which stub it is */
};

Tunnel *TunnelOpen(const Hosts *hosts, Link agents[], Link *launcher, const char token[])
{
  Tunnel *tunnel = Allocate(1, sizeof *tunnel);

  *tunnel = (Tunnel){hosts, agents, launcher, Allocate(hosts->processes, sizeof(Process)), LocalListen(token, LOCAL_TUNNEL), {0}};
  if (tunnel->listener < 0) Die(1, "cannot listen for the stubs");
  for (int number = 0; number < hosts->processes; number++) {
    Process *process = &tunnel->processes[number];

    *process = (Process){.agent = &agents[hosts->hostOf[number]], .stub = -1};
    for (int stream = 0; stream < STREAM_COUNT; stream++)
      process->streams[stream] = StreamOpen(process->agent, number * STREAM_COUNT + stream, -1, false);
  }
  return tunnel;
}

static void Attach(Process *process, int stream, int descriptor)
{
  const bool closed = process->streams[stream].peerClosed;

  process->streams[stream] =
    StreamOpen(process->agent, process->streams[stream].number, descriptor, stream == STREAM_INPUT || stream == STREAM_PMI);
  process->streams[stream].peerClosed = closed;
}

static Place PlaceOf(const Hosts *hosts, int process)
{
  const Host *own   = &hosts->items[hosts->hostOf[process]];
  Place       place = {.process = process, .processes = hosts->processes, .locals = own->workers + own->spares};

  for (int other = 0; other < process; other++) place.local += hosts->hostOf[other] == hosts->hostOf[process];
  for (const Host *host = hosts->items; host < hosts->items + hosts->count; host++) {
    place.host += HostIsUsed(host) && host < own;
    place.hosts += HostIsUsed(host);
  }
  return place;
}

static void Join(Tunnel *tunnel, int connection)
{
  Handover handover;

  if (!StubReceive(connection, &handover)) {
    Close(&connection);
    return;
  }
  if (handover.process < 0 || handover.process >= tunnel->hosts->processes || tunnel->processes[handover.process].joined) {
    Say("mpiexec has started an unexpected process %d", handover.process);
    exit(1);
  }
  Process *process = &tunnel->processes[handover.process];

  process->joined     = true;
  process->stub       = connection;
  process->underHydra = handover.descriptors[STREAM_PMI] >= 0;
  process->pmixServer = handover.pmixServer;
  for (int stream = 0; stream < STREAM_COUNT; stream++) Attach(process, stream, handover.descriptors[stream]);
  *(Place *)handover.start.bytes = PlaceOf(tunnel->hosts, handover.process);
  LinkSend(process->agent, MESSAGE_START, handover.process, handover.start.bytes, handover.start.size);
  free(handover.start.bytes);
}

static void Tell(const Tunnel *tunnel, ReportKind kind, int process, int code)
{
  LinkSend(tunnel->launcher, MESSAGE_REPORT, NO_HOST, &(Report){.kind = kind, .process = process, .code = code}, sizeof(Report));
}

static void End(Tunnel *tunnel, int number, bool lost)
{
  Process *process = &tunnel->processes[number];

  if (process->ended) return;
  process->ended = true;
  process->lost  = lost;
  for (int stream = 0; stream < STREAM_COUNT; stream++) process->streams[stream].peerClosed = true;
  if (!lost) return;
  Tell(tunnel, REPORT_VANISHED, number, 0);
  for (int host = 0; host < tunnel->hosts->count; host++) LinkSend(&tunnel->agents[host], MESSAGE_PROCESS_LOST, number, NULL, 0);
}

void TunnelLoseHost(Tunnel *tunnel, int host)
{
  for (int number = 0; number < tunnel->hosts->processes; number++)
    if (tunnel->hosts->hostOf[number] == host) End(tunnel, number, true);
}

void TunnelTake(Tunnel *tunnel, int host, const Message *message)
{
  const int number = IsStreamMessage(message) ? message->number / STREAM_COUNT : message->number;

  if (message->number < 0 || number >= tunnel->hosts->processes || tunnel->hosts->hostOf[number] != host) return;
  Process *process = &tunnel->processes[number];

  if (IsStreamMessage(message)) StreamTake(&process->streams[message->number % STREAM_COUNT], message);
  else if (message->kind == MESSAGE_CONNECTED) Attach(process, STREAM_PMI, PmixConnect(&process->pmixServer));
  else End(tunnel, number, message->kind == MESSAGE_PROCESS_LOST);
  if (message->kind != MESSAGE_DATA || message->number % STREAM_COUNT != STREAM_PMI) return;
  process->usedPmi = true;
  if (!process->underHydra || !StartsWith(message->data, ABORT)) return;
  Tell(tunnel, REPORT_ABORTED, number, atoi(message->data + strlen(ABORT)) & 255);
  process->pmiHeldUntil = Now() + BEFORE_ABORT;
}

static bool IsHeld(const Process *process, int stream)
{
  return stream == STREAM_PMI && process->pmiHeldUntil > 0 && Now() < process->pmiHeldUntil;
}

void TunnelPrepare(const Tunnel *tunnel, Poller *poller)
{
  PollerAdd(poller, tunnel->listener, POLLIN);
  for (size_t i = 0; i < tunnel->callers.size / sizeof(int); i++) PollerAdd(poller, ((const int *)tunnel->callers.bytes)[i], POLLIN);
  for (const Process *process = tunnel->processes; process < tunnel->processes + tunnel->hosts->processes; process++) {
    PollerAdd(poller, process->stub, POLLIN);
    for (int stream = 0; stream < STREAM_COUNT; stream++)
      if (!IsHeld(process, stream)) StreamPrepare(&process->streams[stream], poller);
  }
}

static void ServeCallers(Tunnel *tunnel, const Poller *poller)
{
  int   *callers = (int *)tunnel->callers.bytes;
  size_t waiting = 0;

  for (size_t i = 0; i < tunnel->callers.size / sizeof(int); i++) {
    if (PollerReady(poller, callers[i])) Join(tunnel, callers[i]);
    else callers[waiting++] = callers[i];
  }
  tunnel->callers.size = waiting * sizeof(int);
  if (!PollerReady(poller, tunnel->listener)) return;
  for (int caller; (caller = LocalAccept(tunnel->listener)) >= 0;) BufferAppend(&tunnel->callers, &caller, sizeof caller);
}

/* When mpiexec kills a stub, it means the rank. */
static void PassSignalOn(Process *process, int number)
{
  Signal received = {StubNextSignal(process->stub), FROM_MPI};

  if (!received.number) {
    received.number = SIGKILL;
    Close(&process->stub);
  }
  if (!process->ended) LinkSend(process->agent, MESSAGE_SIGNAL, number, &received, sizeof received);
}

/*
  The end of this stream is how mpiexec learns of a death. Hydra's daemon dies if that comes before it has answered a request, and
  spins on it if the rank has never spoken.
*/
static void ClosePmi(Process *process)
{
  Stream *pmi = &process->streams[STREAM_PMI];

  if (pmi->descriptor < 0 || !StreamIsDelivered(pmi)) return;
  if (process->pmiClosedAt == 0) process->pmiClosedAt = Now();
  if (!process->underHydra || !pmi->reading) StreamClose(pmi);
  else if (process->usedPmi && (!pmi->asked || Now() > process->pmiClosedAt + TO_ANSWER)) shutdown(pmi->descriptor, SHUT_WR);
}

static bool IsOver(const Process *process)
{
  return process->ended && !process->streams[STREAM_OUTPUT].pending.size && !process->streams[STREAM_ERROR].pending.size &&
         !process->streams[STREAM_PMI].pending.size;
}

static void Release(Process *process)
{
  if (process->stub >= 0) StubRelease(process->stub, process->lost && !process->underHydra);
  for (int stream = 0; stream < STREAM_COUNT; stream++) StreamClose(&process->streams[stream]);
  process->joined = false;
}

void TunnelTransfer(Tunnel *tunnel, const Poller *poller)
{
  const int count   = tunnel->hosts->processes;
  bool      allOver = true;

  for (int number = 0; number < count; number++) {
    Process *process = &tunnel->processes[number];

    if (PollerReady(poller, process->stub)) PassSignalOn(process, number);
    for (int stream = 0; stream < STREAM_COUNT; stream++)
      if (!IsHeld(process, stream)) StreamTransfer(&process->streams[stream], poller);
    ClosePmi(process);
    allOver &= IsOver(process);
  }
  /* Hydra's stubs all stay to the end: a daemon leaves with its last one, and mpiexec dies if it is writing to that daemon just then. */
  for (Process *process = tunnel->processes; process < tunnel->processes + count; process++)
    if (process->joined && (process->stub < 0 ? IsOver(process) : process->underHydra ? allOver : IsOver(process))) Release(process);
  ServeCallers(tunnel, poller);
}
