/* After any death Hydra ends its standard output with a false claim of a hangup. This passes the rest of the output on. */
#include <stdio.h>
#include <string.h>
#include <unistd.h>
#include "tools/run/launcher/launcher.h"

static const char BANNER[] = "YOUR APPLICATION TERMINATED WITH THE EXIT STRING: Hangup (signal 1)\n"
                             "This typically refers to a problem with your application.\n"
                             "Please see the FAQ page for debugging suggestions\n";

bool RelayOutput(int descriptor)
{
  static size_t matched; /* so much of the banner is held back */
  char          buffer[65536];
  const ssize_t length = read(descriptor, buffer, sizeof buffer);

  for (ssize_t i = 0; i < length; i++) {
    if (buffer[i] != BANNER[matched]) {
      fwrite(BANNER, 1, matched, stdout);
      matched = 0;
    }
    if (buffer[i] != BANNER[matched]) putchar(buffer[i]);
    else matched = (matched + 1) % strlen(BANNER);
  }
  if (length <= 0) {
    fwrite(BANNER, 1, matched, stdout);
    matched = 0;
  }
  fflush(stdout);
  return length > 0;
}
