#include <arpa/inet.h>
#include <stdio.h>
#include <string.h>
#include "tools/run/base/pulse.h"

Pulse PulseListen(void)
{
  struct sockaddr_in own   = {.sin_family = AF_INET};
  Pulse              pulse = {.socket = socket(AF_INET, SOCK_DGRAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0)};

  if (bind(pulse.socket, (struct sockaddr *)&own, sizeof own) ||
      getsockname(pulse.socket, (struct sockaddr *)&own, &(socklen_t){sizeof own}))
    Close(&pulse.socket);
  pulse.beat = (Beat){.secret = NewSecret(), .port = own.sin_port};
  return pulse;
}

int PulseAnswer(const Pulse *pulse, int hosts)
{
  struct sockaddr_in sender;
  Beat               beat;

  if (recvfrom(pulse->socket, &beat, sizeof beat, 0, (struct sockaddr *)&sender, &(socklen_t){sizeof sender}) != sizeof beat ||
      !IsSameSecret(&beat.secret, &pulse->beat.secret) || beat.host < 0 || beat.host >= hosts)
    return -1;
  sendto(pulse->socket, &beat, sizeof beat, 0, (struct sockaddr *)&sender, sizeof sender);
  return beat.host;
}

Pulse PulseConnect(const Beat *beat)
{
  const char        *origin  = FirstVariable(LIST("SLURM_LAUNCH_NODE_IPADDR", "SSH_CONNECTION"));
  struct sockaddr_in monitor = {.sin_family = AF_INET, .sin_port = beat->port};
  Pulse              pulse   = {-1, *beat};
  char               address[INET_ADDRSTRLEN];

  if (!origin || !beat->port || sscanf(origin, "%15s", address) != 1 || inet_pton(AF_INET, address, &monitor.sin_addr) != 1) return pulse;
  pulse.socket = socket(AF_INET, SOCK_DGRAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
  if (connect(pulse.socket, (struct sockaddr *)&monitor, sizeof monitor)) Close(&pulse.socket);
  return pulse;
}

void PulseSend(const Pulse *pulse)
{
  send(pulse->socket, &pulse->beat, sizeof pulse->beat, 0);
}

bool PulseIsAnswered(const Pulse *pulse)
{
  Beat beat;

  return recv(pulse->socket, &beat, sizeof beat, 0) == sizeof beat && IsSameSecret(&beat.secret, &pulse->beat.secret);
}
