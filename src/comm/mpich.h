/* What is known of MPICH's releases and devices. The library that runs is asked, since it need not be the one that RPipe was built with. */
#ifndef RPIPE_MPICH_H
#define RPIPE_MPICH_H

/* Returns why this one cannot recover in place, or NULL. In that case *doubt is NULL too, unless it is untried. */
const char *RPipeMPICHJudge(const char **doubt);

#endif
