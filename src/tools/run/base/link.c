#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>
#include "tools/run/base/link.h"

/* A line is MARK, the kind, the number, a space, and the data. In those, ESCAPE and the byte plus one stand for a special byte. */
static const char MARK[] = "\036rpipe", ESCAPE = '\033';

Link LinkOpen(int in, int out)
{
  Link link = {.in = in, .out = out};

  MakeNonblocking(in);
  MakeNonblocking(out);
  BufferAppend(&link.unsent, "\n", 1); /* ends whatever was printed before */
  return link;
}

void LinkClose(Link *link)
{
  if (link->out != link->in) Close(&link->out);
  Close(&link->in);
  free(link->received.bytes);
  free(link->unsent.bytes);
  *link = NO_LINK;
}

void LinkSend(Link *link, MessageKind kind, int number, const void *data, size_t size)
{
  const char *bytes = data;
  char        head[32];
  size_t      plain = 0;

  if (link->out < 0) return;
  BufferAppend(&link->unsent, head, (size_t)snprintf(head, sizeof head, "%s%c%d ", MARK, (char)kind, number));
  for (size_t i = 0; i < size; i++) {
    if (bytes[i] && bytes[i] != '\n' && bytes[i] != ESCAPE) continue;
    BufferAppend(&link->unsent, bytes + plain, i - plain);
    BufferAppend(&link->unsent, (char[]){ESCAPE, (char)(bytes[i] + 1)}, 2);
    plain = i + 1;
  }
  if (size) BufferAppend(&link->unsent, bytes + plain, size - plain);
  BufferAppend(&link->unsent, "\n", 1);
}

void LinkSendText(Link *link, MessageKind kind, int number, const char text[])
{
  LinkSend(link, kind, number, text, strlen(text));
}

void LinkPassOn(Link *link, const Message *message)
{
  LinkSend(link, message->kind, message->number, message->data, message->size);
}

static void SendSome(Link *link)
{
  if (!link->unsent.size) return;
  const ssize_t sent = write(link->out, link->unsent.bytes, link->unsent.size);

  if (sent >= 0) BufferDrop(&link->unsent, (size_t)sent);
  else if (errno != EAGAIN && errno != EINTR) link->unsent.size = 0; /* the receiving side will find it closed */
}

void LinkPrepare(Link *link, Poller *poller)
{
  SendSome(link);
  if (link->unsent.size) PollerAdd(poller, link->out, POLLOUT);
  if (!link->closed) PollerAdd(poller, link->in, POLLIN);
}

void LinkTransfer(Link *link, const Poller *poller)
{
  char bytes[65536];

  BufferDrop(&link->received, link->parsed);
  link->parsed = 0;
  if (link->closed || !PollerReady(poller, link->in)) return;
  const ssize_t size = read(link->in, bytes, sizeof bytes);

  if (size > 0) BufferAppend(&link->received, bytes, (size_t)size);
  else link->closed = !size || (errno != EAGAIN && errno != EINTR);
}

static bool Parse(char line[], Message *message)
{
  char *from;

  if (!StartsWith(line, MARK) || !line[strlen(MARK)]) return false;
  message->kind   = (MessageKind)line[strlen(MARK)];
  message->number = (int)strtol(line + strlen(MARK) + 1, &from, 10);
  if (*from++ != ' ') return false;
  message->data = from;
  for (message->size = 0; *from; from++) message->data[message->size++] = (char)(*from == ESCAPE && from[1] ? *++from - 1 : *from);
  message->data[message->size] = '\0';
  return true;
}

bool LinkNext(Link *link, Message *message)
{
  while (link->parsed < link->received.size) {
    char *line = link->received.bytes + link->parsed, *end = memchr(line, '\n', link->received.size - link->parsed);

    if (!end) break;
    *end = '\0';
    link->parsed += (size_t)(end + 1 - line);
    if (Parse(line, message)) return true;
  }
  return false;
}

void LinkFlush(Link *link, double seconds)
{
  const double deadline = Now() + seconds;

  for (SendSome(link); link->unsent.size && Now() < deadline; SendSome(link)) poll(&(struct pollfd){link->out, POLLOUT, 0}, 1, 100);
}

bool MessageRead(const Message *message, void *data, size_t size)
{
  if (message->size == size) memcpy(data, message->data, size);
  return message->size == size;
}

int MessageInt(const Message *message)
{
  int value = 0;

  MessageRead(message, &value, sizeof value);
  return value;
}
