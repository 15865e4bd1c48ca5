/* Loaded with LD_PRELOAD, this makes the archive full, slow or hung while a file of that name is in the working directory. */
#include <dirent.h>
#include <dlfcn.h>
#include <errno.h>
#include <string.h>
#include <unistd.h>

static int Is(const char state[])
{
  return !access(state, F_OK);
}

/* Only the archive's files are synced. */
int fsync(int descriptor)
{
  if (Is("slow")) usleep(300000);
  errno = ENOSPC;
  return Is("full") ? -1 : ((int (*)(int))dlsym(RTLD_NEXT, "fsync"))(descriptor);
}

DIR *opendir(const char *path)
{
  while (strstr(path, ".rpipe") && Is("hung")) usleep(100000);
  return ((DIR * (*)(const char *)) dlsym(RTLD_NEXT, "opendir"))(path);
}
