/*
  A layer adds one way of outliving failures to the solver, which knows it only by these hooks. Each may be NULL, and each gets
  the layer's own data for that KSP. They run in the order of the layers, but for checkpoint.
*/
#ifndef RPIPE_LAYER_H
#define RPIPE_LAYER_H

#include "redundancy/buffer.h"

typedef PetscErrorCode (*RPipeHook)(KSP ksp, void *data);

typedef struct {
  const char *name;
  size_t      dataSize;

  /* With the KSP's operations of the same names. The data starts as zeros. */
  RPipeHook create, reset, destroy;
  PetscErrorCode (*setFromOptions)(KSP ksp, void *data, RPipeOptionItems items);
  PetscErrorCode (*view)(KSP ksp, void *data, PetscViewer ascii);

  /* A solve is about to make its vectors. Sets the terms. */
  RPipeHook prepare;
  /* A solve begins. May give it a checkpoint to start from, or end it with a reason; later layers are then not asked. */
  RPipeHook begin;
  /* This rank holds a new checkpoint. The last layer hears first. */
  RPipeHook checkpoint;
  /* A step is about to begin. */
  RPipeHook step;
  /* The solve has its reason and RPipeIterate() its x, and it is still protected. */
  RPipeHook finish;
  /* Every rank has finished, if checkpoints are used, and the KSP has the solution. Must not communicate. */
  RPipeHook end;
  /* An error unwinds a solve. The hook clears it if it has finished the solve in another way. */
  PetscErrorCode (*unwind)(KSP ksp, void *data, PetscErrorCode *error);

  /* What the layer needs on a KSP that continues the solve. */
  PetscErrorCode (*pack)(KSP ksp, void *data, RPipeBuffer *buffer);
  PetscErrorCode (*unpack)(KSP ksp, void *data, RPipeBuffer *list);
} RPipeLayer;

#define RPIPE_LAYER_COUNT 2

typedef struct {
  const RPipeLayer *hooks[RPIPE_LAYER_COUNT];
  void             *data[RPIPE_LAYER_COUNT];
} RPipeLayers;

/* The data of the layer with this name, or NULL for a KSP of another type. */
void *RPipeLayerData(KSP ksp, const char name[]);

#define RPIPE_LAYERS(ksp) (((KSP_RPipe *)(ksp)->data)->layers)

/* Calls a hook of one layer, or of each. The arguments are the KSP, then those after the data. */
#define RPipeCallLayer(layer, hook, ksp, ...) \
  do { \
    if (RPIPE_LAYERS(ksp).hooks[layer]->hook) \
      PetscCall(RPIPE_LAYERS(ksp).hooks[layer]->hook(ksp, RPIPE_LAYERS(ksp).data[layer], ##__VA_ARGS__)); \
  } while (0)

#define RPipeCallLayers(hook, ksp, ...) \
  for (int layer_ = 0; layer_ < RPIPE_LAYER_COUNT; layer_++) RPipeCallLayer(layer_, hook, ksp, ##__VA_ARGS__)

#endif
