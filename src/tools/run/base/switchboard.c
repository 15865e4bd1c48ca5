#include <stdlib.h>
#include "tools/run/base/local.h"
#include "tools/run/base/report.h"
#include "tools/run/base/switchboard.h"

typedef struct Line {
  struct Line *next;
  Link         link;
  int          process;
} Line;

Link *SwitchboardAdd(Switchboard *board, int connection, int process)
{
  Line *line = Allocate(1, sizeof *line);

  *line        = (Line){board->lines, LinkOpen(connection, connection), process};
  board->lines = line;
  return &line->link;
}

bool SwitchboardHolds(const Switchboard *board, int process)
{
  for (const Line *line = board->lines; line; line = line->next)
    if (process == EVERY_PROCESS || line->process == process) return true;
  return false;
}

void SwitchboardTake(Switchboard *board, const Message *message)
{
  if (message->kind != MESSAGE_SIGNAL && message->kind != MESSAGE_HALT && message->kind != MESSAGE_PROCESS_LOST) return;
  for (Line *line = board->lines; line; line = line->next)
    if (message->kind != MESSAGE_SIGNAL || message->number == EVERY_PROCESS || message->number == line->process)
      LinkPassOn(&line->link, message);
}

void SwitchboardPrepare(Switchboard *board, Poller *poller)
{
  PollerAdd(poller, board->listener, POLLIN);
  for (Line *line = board->lines; line; line = line->next) LinkPrepare(&line->link, poller);
}

static void Serve(Switchboard *board, Line *line, const Poller *poller)
{
  Message message;
  Report  report;

  LinkTransfer(&line->link, poller);
  while (LinkNext(&line->link, &message)) {
    if (message.kind != MESSAGE_REPORT || !MessageRead(&message, &report, sizeof report)) continue;
    line->process = report.process;
    LinkPassOn(board->upstream, &message);
  }
}

static void HangUp(Line **place)
{
  Line *line = *place;

  *place = line->next;
  LinkClose(&line->link);
  free(line);
}

void SwitchboardTransfer(Switchboard *board, const Poller *poller)
{
  for (Line **place = &board->lines; *place;) {
    Serve(board, *place, poller);
    if (!(*place)->link.closed) {
      place = &(*place)->next;
      continue;
    }
    LinkSend(board->upstream, MESSAGE_REPORT, NO_HOST, &(Report){.kind = REPORT_VANISHED, .process = (*place)->process}, sizeof(Report));
    HangUp(place);
  }
  if (!PollerReady(poller, board->listener)) return;
  for (int connection; (connection = LocalAccept(board->listener)) >= 0;) SwitchboardAdd(board, connection, -1);
}

void SwitchboardClose(Switchboard *board)
{
  Poller poller = {0};

  /* The first turn may only take a call. */
  for (int turn = 0; turn < 2; turn++) {
    SwitchboardPrepare(board, &poller);
    PollerWait(&poller, 0);
    SwitchboardTransfer(board, &poller);
  }
  PollerFree(&poller);
  Close(&board->listener);
  while (board->lines) HangUp(&board->lines);
}
