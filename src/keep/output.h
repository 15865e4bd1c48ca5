/* The program's own output. What still waits in a buffer dies with its process, and no recovery repeats the steps that wrote it. */
#ifndef RPIPE_OUTPUT_H
#define RPIPE_OUTPUT_H

/* Flushes the streams of C, and so PETSc's ASCII viewers. */
void RPipeFlushStreams(void);
/* Flushes gfortran's units. It must not be reached from inside an I/O statement. */
void RPipeFlushUnits(void);
/* Flushes the files of Python, if this process runs it. */
void RPipeFlushPython(void);

#endif
