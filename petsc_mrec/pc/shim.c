/* Loaded by PETSc's -dll_append, this gives a C or Fortran program the mrec PC types.

   It registers their names at once, and starts Python only when one is used. Every function is looked up at run
   time, so it compiles without PETSc's or Python's headers. shim.py defines LIBPETSC, LIBPYTHON, PETSC4PY and TYPES.

   We start Python ourselves, and never end it. PETSc would end it in PetscFinalize, and a program that then calls
   PetscInitialize again would fail, as NumPy loads only once in a process. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdint.h>
#include <stdio.h>

#define PETSC_ERR_LIB 76
#define CALL(library, result, name, parameters) ((result(*) parameters)dlsym(library, #name))
#define PETSC(name, parameters) CALL(petsc, int, name, parameters)
#define PYTHON(result, name, parameters) CALL(RTLD_DEFAULT, result, name, parameters)

static void *petsc;
static int   will_end_session; /* PetscRegisterFinalize has few places, and keeps repeats */

static int python_is_running(void)
{
  return dlsym(RTLD_DEFAULT, "Py_IsInitialized") && PYTHON(int, Py_IsInitialized, (void))();
}

static int start_python(void)
{
  void *path;

  if (python_is_running()) return 0;
  if (!dlopen(LIBPYTHON, RTLD_LAZY | RTLD_GLOBAL)) {
    fprintf(stderr, "petsc_mrec: a compiled program needs a Python that was built with --enable-shared: %s\n", dlerror());
    return PETSC_ERR_LIB;
  }
  PYTHON(void, Py_InitializeEx, (int))(0); /* the host keeps its signal handlers */
  path = PYTHON(void *, PySys_GetObject, (const char *))("path");
  PYTHON(void, Py_DecRef, (void *))(PYTHON(void *, PyObject_CallMethod, (void *, const char *, const char *, ...))(path, "append", "s", PETSC4PY));
  PYTHON(void *, PyEval_SaveThread, (void))(); /* any thread of the host may use a PC */
  return 0;
}

/* A function of registry.py that returns an error code or None, with the arguments that the format takes. */
static int call_registry(const char *function, const char *format, const char *type, void *pc)
{
  int   lock     = PYTHON(int, PyGILState_Ensure, (void))(), code = PETSC_ERR_LIB;
  void *registry = PYTHON(void *, PyImport_ImportModule, (const char *))("petsc_mrec.pc.registry"), *result = NULL;

  if (registry)
    result = PYTHON(void *, PyObject_CallMethod, (void *, const char *, const char *, ...))(
      registry, function, format, type, (unsigned long long)(uintptr_t)pc);
  if (result) code = PYTHON(int, PyObject_IsTrue, (void *))(result) ? (int)PYTHON(long, PyLong_AsLong, (void *))(result) : 0;
  else PYTHON(void, PyErr_Print, (void))();
  PYTHON(void, Py_DecRef, (void *))(result);
  PYTHON(void, Py_DecRef, (void *))(registry);
  PYTHON(void, PyGILState_Release, (int))(lock);
  return code;
}

static int end_session(void)
{
  will_end_session = 0;
  return python_is_running() ? call_registry("end_session", NULL, NULL, NULL) : 0;
}

static int construct(void *pc)
{
  const char *type;
  int         code = start_python();

  if (code || (code = PETSC(PetscObjectGetType, (void *, const char **))(pc, &type))) return code;
  if (!will_end_session && (code = PETSC(PetscRegisterFinalize, (int (*)(void)))(end_session))) return code;
  will_end_session = 1;
  return call_registry("construct", "sK", type, pc);
}

/* Under -fp_trap, or traps that the host has set itself, loading NumPy would end the program. */
static int create(void *pc)
{
  uint64_t environment[16]; /* no fenv_t is larger */
  int      code;

  PETSC(feholdexcept, (void *))(environment);
  if (!(code = PETSC(PetscFPTrapPush, (int))(0))) {
    code = construct(pc);
    PETSC(PetscFPTrapPop, (void))();
  }
  PETSC(fesetenv, (const void *))(environment);
  return code;
}

int PetscDLLibraryRegister_petsc_mrec(void)
{
  static const char *const types[] = {TYPES};
  int                      code    = 0;

  petsc = dlopen(LIBPETSC, RTLD_LAZY | RTLD_NOLOAD);
  if (!petsc) {
    fprintf(stderr, "petsc_mrec: -pc_type mrec is not available, because this program is not linked to %s, "
                    "the PETSc of petsc4py. Link it to that, or install petsc4py for the program's PETSc.\n", LIBPETSC);
    return 0;
  }
  for (size_t i = 0; !code && i < sizeof(types) / sizeof(*types); i++)
    code = PETSC(PCRegister, (const char *, int (*)(void *)))(types[i], create);
  return code;
}
