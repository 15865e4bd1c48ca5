#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>
#include "tools/run/launcher/output.h"
#include "tools/run/start/command.h"

enum {
  PIECE            = 1 << 16, /* what a pipe holds */
  MOST_LAST_PIECES = 64
};

static int SinkOf(const Output *output, Source source)
{
  return source == SOURCE_OUTPUT ? 0 : output->sinkCount - 1;
}

void OutputOpen(Output *output)
{
  struct stat files[2] = {0};

  *output = (Output){.sources = {-1, -1, -1}, .inlets = {-1, -1, -1}, .lastHeldBack = -INFINITY};
  for (int i = 0; i < 2; i++)
    output->sinks[i] = (Sink){.descriptor = STDOUT_FILENO + i, .isFile = !fstat(STDOUT_FILENO + i, &files[i]) && S_ISREG(files[i].st_mode)};
  output->sinkCount = files[0].st_dev == files[1].st_dev && files[0].st_ino == files[1].st_ino ? 1 : 2;
  SayInto(&output->sinks[SinkOf(output, SOURCE_REMARKS)].pending);
}

void OutputClose(Output *output)
{
  SayInto(NULL);
  for (int i = 0; i < 2; i++) free(output->sinks[i].pending.bytes);
}

int OutputConnect(Output *output, Source source)
{
  int ends[2];

  if (pipe2(ends, O_CLOEXEC)) Die(1, "cannot pass the output on");
  MakeNonblocking(ends[0]);
  output->sources[source] = ends[0];
  if (source != SOURCE_REMARKS) output->inlets[source] = fcntl(ends[1], F_DUPFD_CLOEXEC, 0);
  return ends[1];
}

/* What a child says only because of how rpipe-run calls it. Each comes in one write. */
static size_t DropNoise(Source source, char bytes[], size_t size)
{
  const char *noise = source == SOURCE_OUTPUT ? TheStarter()->falseEnding : source == SOURCE_REMARKS ? AGENT_STEP_NOISE : NULL;

  for (char *found; noise && (found = memmem(bytes, size, noise, strlen(noise))); size -= strlen(noise))
    memmove(found, found + strlen(noise), size - (size_t)(found - bytes) - strlen(noise));
  return size;
}

/* Returns whether there may be more at once. */
static bool Read(Output *output, Source source)
{
  char          bytes[PIECE];
  const ssize_t size = read(output->sources[source], bytes, sizeof bytes);

  if (!size || (size < 0 && errno != EAGAIN && errno != EINTR)) Close(&output->sources[source]);
  if (size <= 0) return false;
  if (!output->muted || source != SOURCE_ERRORS)
    BufferAppend(&output->sinks[SinkOf(output, source)].pending, bytes, DropNoise(source, bytes, (size_t)size));
  output->lastRead = Now();
  return true;
}

void OutputDisconnect(Output *output, Source source)
{
  for (int piece = 0; piece < MOST_LAST_PIECES && output->sources[source] >= 0 && Read(output, source); piece++) continue;
  Close(&output->sources[source]);
  Close(&output->inlets[source]);
}

void OutputPrepare(const Output *output, Poller *poller)
{
  for (Source source = 0; source < SOURCE_COUNT; source++)
    if (output->sinks[SinkOf(output, source)].pending.size < PIECE) PollerAdd(poller, output->sources[source], POLLIN);
  for (const Sink *sink = output->sinks; sink < output->sinks + output->sinkCount; sink++)
    if (sink->pending.size) PollerAdd(poller, sink->descriptor, POLLOUT);
}

/* The descriptor is shared with other processes, so it cannot be made nonblocking. A ready one takes PIPE_BUF bytes at once. */
static void Write(Sink *sink)
{
  while (!sink->error && sink->written < sink->pending.size && poll(&(struct pollfd){sink->descriptor, POLLOUT, 0}, 1, 0) > 0) {
    const size_t  left = sink->pending.size - sink->written;
    const ssize_t size = write(sink->descriptor, sink->pending.bytes + sink->written, sink->isFile || left < PIPE_BUF ? left : PIPE_BUF);

    if (size > 0) sink->written += (size_t)size;
    else if (errno == EAGAIN || errno == EINTR) return;
    else sink->error = errno;
  }
  if (sink->error || sink->written == sink->pending.size) sink->pending.size = sink->written = 0;
}

void OutputTransfer(Output *output, const Poller *poller)
{
  for (Source source = 0; source < SOURCE_COUNT; source++) {
    /* Open MPI's ssh makes the pipe nonblocking, and mpiexec then drops what does not fit at its end. */
    if (output->inlets[source] >= 0) fcntl(output->inlets[source], F_SETFL, 0);
    if (PollerReady(poller, output->sources[source])) Read(output, source);
  }
  for (Sink *sink = output->sinks; sink < output->sinks + output->sinkCount; sink++) Write(sink);
  if (OutputIsPending(output)) output->lastHeldBack = Now();
}

bool OutputIsPending(const Output *output)
{
  return output->sinks[0].pending.size || output->sinks[1].pending.size;
}

const Sink *OutputFailure(const Output *output)
{
  return output->sinks[0].error ? &output->sinks[0] : output->sinks[1].error ? &output->sinks[1] : NULL;
}
