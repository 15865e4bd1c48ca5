/*
  The product with A, by a scatter that also leaves enough copies of its input on other ranks. The halo counts as copies.
  Only the missing elements are added, in the halo's own message where they go to the same rank.
*/
#ifndef RPIPE_SCATTER_H
#define RPIPE_SCATTER_H

#include <petscmat.h>
#include <petscsf.h>
#include "redundancy/partners.h"

typedef struct {
  PetscSF      sf;
  PetscInt     heldCount, *heldRows; /* the global rows whose copies arrive here, in order */
  PetscInt     haloCount, *haloRows, *haloPlaces;
  Vec          halo;
  Mat          A;            /* not owned */
  PetscInt     depth, width; /* steps remembered, and vectors in a step */
  PetscInt     slots;        /* vectors that held has room for */
  PetscScalar *held;
  PetscInt     wholeStep; /* the latest step whose copies have all arrived, or -1 */

  /* Of A, when the halo was last compared with it. */
  PetscObjectId    id;
  PetscObjectState state;

  /* NULL if A hides its halo. The blocks are asked for in each product, since even a MatConvert() of A can replace them. */
  PetscErrorCode (*getBlocks)(Mat A, Mat *diagonal, Mat *offDiagonal, const PetscInt *columns[]);
} RPipeScatter;

/* Collective. Makes *scatter, or keeps it if it still fits A. */
PetscErrorCode RPipeScatterSetUp(Mat A, const RPipePartners *partners, PetscInt depth, PetscInt width, RPipeScatter **scatter);
PetscErrorCode RPipeScatterDestroy(RPipeScatter **scatter);

/* Forgets the copies, and takes so many from now on. */
PetscErrorCode RPipeScatterReshape(RPipeScatter *scatter, PetscInt depth, PetscInt width);

/* Collective. product = A vectors[0], and the other ranks keep all the vectors as those of the step. */
PetscErrorCode RPipeScatterMult(RPipeScatter *scatter, PetscInt step, const Vec vectors[], Vec product);

/* The copies of one vector of a step, in the order of heldRows. */
static inline PetscScalar *RPipeScatterHeld(const RPipeScatter *scatter, PetscInt step, PetscInt vector)
{
  return scatter->held + (size_t)(step % scatter->depth * scatter->width + vector) * scatter->heldCount;
}

#endif
