#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <unistd.h>
#include "tools/run/launcher/input.h"

Input InputOpen(bool mustRepeat, int limitKilobytes, int pieceBytes)
{
  const off_t origin  = isatty(STDIN_FILENO) ? -1 : lseek(STDIN_FILENO, 0, SEEK_CUR);
  const bool  records = mustRepeat && origin < 0;

  /* mpiexec is not in the terminal's foreground group. */
  return (Input){.relayed    = records || pieceBytes || isatty(STDIN_FILENO),
                 .origin     = origin,
                 .limit      = records ? 1024 * (size_t)limitKilobytes : 0,
                 .pieceBytes = pieceBytes,
                 .pipe       = -1};
}

int InputConnect(Input *input)
{
  int ends[2];

  if (!input->relayed) return -1;
  if (pipe2(ends, O_CLOEXEC)) Die(1, "cannot pass the standard input on");
  input->pipe = ends[1];
  if (input->pieceBytes) fcntl(input->pipe, F_SETPIPE_SZ, input->pieceBytes);
  MakeNonblocking(input->pipe);
  return ends[0];
}

void InputDisconnect(Input *input)
{
  Close(&input->pipe);
}

/* A job in the background would be stopped for reading its terminal. */
static bool MayRead(const Input *input)
{
  const pid_t foreground = tcgetpgrp(STDIN_FILENO);

  return !input->ended && input->passedOn == input->record.size && (foreground < 0 || foreground == getpgrp());
}

void InputPrepare(const Input *input, Poller *poller)
{
  if (input->pipe < 0) return;
  if (MayRead(input)) PollerAdd(poller, STDIN_FILENO, POLLIN);
  else if (input->ended || input->passedOn < input->record.size) PollerAdd(poller, input->pipe, POLLOUT);
}

static void Record(Input *input)
{
  char          bytes[65536];
  const ssize_t size = read(STDIN_FILENO, bytes, sizeof bytes);

  if (size <= 0) {
    input->ended = !size || (errno != EAGAIN && errno != EINTR);
    return;
  }
  if (input->record.size + (size_t)size > input->limit) input->overLimit = true;
  if (input->overLimit) input->record.size = input->passedOn = 0;
  BufferAppend(&input->record, bytes, (size_t)size);
}

void InputTransfer(Input *input, const Poller *poller)
{
  if (input->pipe < 0) return;
  if (PollerReady(poller, STDIN_FILENO) && MayRead(input)) Record(input);
  if (input->passedOn < input->record.size) {
    const ssize_t size = write(input->pipe, input->record.bytes + input->passedOn, input->record.size - input->passedOn);

    if (size > 0) input->passedOn += (size_t)size;
    else if (errno != EAGAIN) InputDisconnect(input);
  }
  if (input->ended && input->passedOn == input->record.size) InputDisconnect(input);
}

bool InputRewind(Input *input)
{
  input->passedOn = 0;
  if (input->origin >= 0) {
    input->record.size = 0;
    input->ended       = false;
    if (lseek(STDIN_FILENO, input->origin, SEEK_SET) >= 0) return true;
    Say("not launching again: the standard input cannot be rewound: %s", strerror(errno));
  } else if (input->overLimit)
    Say("not launching again: only %zu kB of standard input can be replayed, and there was more; redirect it from a file",
        input->limit / 1024);
  else return true;
  return false;
}
