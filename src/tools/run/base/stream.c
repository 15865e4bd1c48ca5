#include <errno.h>
#include <stdlib.h>
#include <unistd.h>
#include "tools/run/base/stream.h"

enum {
  WINDOW = 65536
};

Stream StreamOpen(Link *link, int number, int descriptor, bool reading)
{
  if (descriptor >= 0) MakeNonblocking(descriptor);
  return (Stream){.link = link, .number = number, .descriptor = descriptor, .reading = reading && descriptor >= 0};
}

void StreamClose(Stream *stream)
{
  Close(&stream->descriptor);
  free(stream->pending.bytes);
  stream->pending = (Buffer){0};
  stream->reading = false;
}

static bool MayRead(const Stream *stream)
{
  return stream->reading && (stream->underWay < WINDOW || stream->link->closed);
}

void StreamPrepare(const Stream *stream, Poller *poller)
{
  PollerAdd(poller, stream->descriptor, (short)((MayRead(stream) ? POLLIN : 0) | (stream->pending.size ? POLLOUT : 0)));
}

static void Deliver(Stream *stream)
{
  int taken = (int)write(stream->descriptor, stream->pending.bytes, stream->pending.size);

  if (taken < 0 && (errno == EAGAIN || errno == EINTR)) return;
  if (taken < 0) taken = (int)stream->pending.size; /* nobody reads it any more */
  else stream->asked = true;
  BufferDrop(&stream->pending, (size_t)taken);
  LinkSend(stream->link, MESSAGE_TAKEN, stream->number, &taken, sizeof taken);
}

/* Returns whether there may be more at once. */
static bool Forward(Stream *stream)
{
  char          bytes[WINDOW / 2];
  const ssize_t size = read(stream->descriptor, bytes, sizeof bytes);

  if (size > 0) {
    LinkSend(stream->link, MESSAGE_DATA, stream->number, bytes, (size_t)size);
    if (!stream->link->closed) stream->underWay += (int)size;
    stream->asked = false;
  } else if (!size || errno != EAGAIN || stream->draining) {
    LinkSend(stream->link, MESSAGE_CLOSED, stream->number, NULL, 0);
    stream->reading = false;
  }
  return size > 0;
}

void StreamTransfer(Stream *stream, const Poller *poller)
{
  if (stream->draining)
    while (MayRead(stream) && Forward(stream)) continue;
  else if (MayRead(stream) && PollerReady(poller, stream->descriptor)) Forward(stream);
  if (stream->pending.size) Deliver(stream);
}

bool IsStreamMessage(const Message *message)
{
  return message->kind == MESSAGE_DATA || message->kind == MESSAGE_TAKEN || message->kind == MESSAGE_CLOSED;
}

void StreamTake(Stream *stream, const Message *message)
{
  if (message->kind == MESSAGE_DATA) BufferAppend(&stream->pending, message->data, message->size);
  else if (message->kind == MESSAGE_TAKEN) stream->underWay -= MessageInt(message);
  else stream->peerClosed = true;
}

bool StreamIsDelivered(const Stream *stream)
{
  return stream->peerClosed && !stream->pending.size;
}
