/* The interpreter is found at run time, through its stable ABI, since an unchanged TS program never imports our package. */
#include <dlfcn.h>
#include <stdbool.h>
#include <stddef.h>
#include <sys/types.h>
#include "keep/output.h"

typedef struct PyObject PyObject;

static struct {
  int (*Py_IsInitialized)(void), (*PyGILState_Ensure)(void), (*PyObject_IsTrue)(PyObject *);
  void (*PyGILState_Release)(int), (*Py_DecRef)(PyObject *), (*PyErr_Clear)(void);
  PyObject *(*PyImport_ImportModule)(const char *), *(*PyObject_Type)(PyObject *), *(*PyList_GetItem)(PyObject *, ssize_t);
  PyObject *(*PyObject_GetAttrString)(PyObject *, const char *), *(*PyObject_CallMethod)(PyObject *, const char *, const char *, ...);
  ssize_t (*PyList_Size)(PyObject *);
} python;

#define FIND(name) (*(void **)&python.name = dlsym(RTLD_DEFAULT, #name))

static bool IsRunning(void)
{
  return FIND(Py_IsInitialized) && python.Py_IsInitialized() && FIND(PyGILState_Ensure) && FIND(PyObject_IsTrue) &&
         FIND(PyGILState_Release) && FIND(Py_DecRef) && FIND(PyErr_Clear) && FIND(PyImport_ImportModule) && FIND(PyObject_Type) &&
         FIND(PyList_GetItem) && FIND(PyObject_GetAttrString) && FIND(PyObject_CallMethod) && FIND(PyList_Size);
}

/* A closed file raises an error. So may a full disk, which the program meets again at its own next write. */
static void FlushIfWritten(PyObject *file)
{
  PyObject *writable = python.PyObject_CallMethod(file, "writable", NULL);

  if (writable && python.PyObject_IsTrue(writable) > 0) python.Py_DecRef(python.PyObject_CallMethod(file, "flush", NULL));
  python.Py_DecRef(writable);
  python.PyErr_Clear();
}

static void FlushAmong(PyObject *objects, PyObject *io)
{
  PyObject *kinds[] = {python.PyObject_GetAttrString(io, "TextIOWrapper"), python.PyObject_GetAttrString(io, "BufferedWriter"),
                       python.PyObject_GetAttrString(io, "BufferedRandom")};

  for (ssize_t i = 0, count = python.PyList_Size(objects); i < count; i++) {
    PyObject *object = python.PyList_GetItem(objects, i), *kind = python.PyObject_Type(object);

    if (kind == kinds[0] || kind == kinds[1] || kind == kinds[2]) FlushIfWritten(object);
    python.Py_DecRef(kind);
  }
  for (int k = 0; k < 3; k++) python.Py_DecRef(kinds[k]);
}

/* Python has no list of its files, but its garbage collector knows them among all objects. */
void RPipeFlushPython(void)
{
  if (!IsRunning()) return;
  const int state = python.PyGILState_Ensure();
  PyObject *io = python.PyImport_ImportModule("_io"), *gc = io ? python.PyImport_ImportModule("gc") : NULL;
  PyObject *objects = gc ? python.PyObject_CallMethod(gc, "get_objects", NULL) : NULL;

  if (objects) FlushAmong(objects, io);
  python.PyErr_Clear();
  python.Py_DecRef(objects);
  python.Py_DecRef(gc);
  python.Py_DecRef(io);
  python.PyGILState_Release(state);
}
