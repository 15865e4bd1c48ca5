#include <errno.h>
#include <stdio.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>
#include "tools/run/base/local.h"
#include "tools/run/base/util.h"

static int OpenSocket(const char token[], LocalService service, struct sockaddr_un *address)
{
  *address = (struct sockaddr_un){.sun_family = AF_UNIX};
  snprintf(address->sun_path + 1, sizeof address->sun_path - 1, "%s.%d", token, (int)service);
  return socket(AF_UNIX, (service == LOCAL_TUNNEL ? SOCK_SEQPACKET : SOCK_STREAM) | SOCK_CLOEXEC, 0);
}

static int IfOwnPeer(int connection)
{
  struct ucred peer;

  if (getsockopt(connection, SOL_SOCKET, SO_PEERCRED, &peer, &(socklen_t){sizeof peer}) || peer.uid != geteuid()) Close(&connection);
  return connection;
}

int LocalListen(const char token[], LocalService service)
{
  struct sockaddr_un address;
  int                listener = OpenSocket(token, service, &address);

  if (bind(listener, (struct sockaddr *)&address, sizeof address) || listen(listener, SOMAXCONN)) Close(&listener);
  else MakeNonblocking(listener);
  return listener;
}

int LocalAccept(int listener)
{
  const int connection = accept4(listener, NULL, NULL, SOCK_CLOEXEC);

  if (connection < 0 && (errno == EMFILE || errno == ENFILE)) Die(1, "cannot take the call of one more rank");
  return IfOwnPeer(connection);
}

int LocalConnect(const char token[], LocalService service)
{
  struct sockaddr_un address;
  int                connection = OpenSocket(token, service, &address);

  if (connect(connection, (struct sockaddr *)&address, sizeof address)) Close(&connection);
  return IfOwnPeer(connection);
}
