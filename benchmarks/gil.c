/* Preloaded into Python, this adds up the CPU time that its one thread spends without the GIL. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <time.h>

double seconds_released;
static double released_at;

static double cpu_seconds(void) {
    struct timespec now;
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &now);
    return now.tv_sec + now.tv_nsec / 1e9;
}

void *PyEval_SaveThread(void) {
    static void *(*release)(void);
    if (!release) release = dlsym(RTLD_NEXT, __func__);
    void *state = release();
    released_at = cpu_seconds();
    return state;
}

void PyEval_RestoreThread(void *state) {
    static void (*acquire)(void *);
    if (!acquire) acquire = dlsym(RTLD_NEXT, __func__);
    if (released_at) seconds_released += cpu_seconds() - released_at;
    released_at = 0;
    acquire(state);
}
