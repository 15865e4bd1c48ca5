/* Loaded with LD_PRELOAD, this has UCX refuse the 300th send of process 0, although nobody has died. */
#include <dlfcn.h>
#include <stdint.h>
#include <stdlib.h>

typedef void *Send(void *endpoint, const void *buffer, size_t count, uint64_t tag, const void *parameters);
Send          ucp_tag_send_nbx;

void *ucp_tag_send_nbx(void *endpoint, const void *buffer, size_t count, uint64_t tag, const void *parameters)
{
  static int sends;

  /* NOLINTNEXTLINE(performance-no-int-to-ptr): that is how UCX returns UCS_ERR_IO_ERROR */
  if (++sends == 300 && !atoi(getenv("PMI_RANK"))) return (void *)(intptr_t)-3;
  return ((Send *)dlsym(RTLD_NEXT, "ucp_tag_send_nbx"))(endpoint, buffer, count, tag, parameters);
}
