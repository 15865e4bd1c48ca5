/*
  Takes over calls that other libraries make. An unchanged program loads RPipe after them, too late to define their symbols, and
  LD_PRELOAD would reach every script and container on the way to the program.
*/
#ifndef RPIPE_REDIRECT_H
#define RPIPE_REDIRECT_H

typedef struct {
  const char *name;
  void (*replacement)(void);
} RPipeRedirection;

/* For the imports of all that is loaded now. RPipe's own stay, so a replacement can call the original. The list ends with a NULL name. */
void RPipeRedirect(const RPipeRedirection list[]);

#endif
