/* An AMPL function library: grown(a, word, b) is exp(a) b^2, twice that if the word is "doubled".
   The structures declare only the leading members that the AMPL Solver Library defines. */
#include <math.h>
#include <string.h>

typedef struct {
    int n, nr, *at;
    double *ra;
    const char **sa;
    double *derivs, *hes;
} Arguments;

typedef struct Exports {
    void *errors;
    void (*add)(const char *, double (*)(Arguments *), int, int, void *, struct Exports *);
} Exports;

static double grown(Arguments *given) {
    double b = given->ra[1], factor = (strcmp(given->sa[0], "doubled") ? 1 : 2) * exp(given->ra[0]);
    if (given->derivs) {
        given->derivs[0] = factor * b * b;
        given->derivs[1] = 2 * factor * b;
    }
    if (given->hes) {
        given->hes[0] = factor * b * b;
        given->hes[1] = 2 * factor * b;
        given->hes[2] = 2 * factor;
    }
    return factor * b * b;
}

void funcadd_ASL(Exports *exports) { exports->add("grown", grown, 1, 3, 0, exports); }
