/* A formula at every node. The macros LANES, NUMBERS, INPUTS and FORMULA come before this file.
   FORMULA holds operators, functions and array elements only: its numbers arrive at run time. */

#include <math.h>
#include <stdint.h>
#include <string.h>

/* 1 / sqrt(x) for x > 0, to rounding. Newton's method from a guess at the bits runs on the
   multipliers, and leaves the slow divider free for the square roots of the user's formulas. */
static inline double tamed_rsqrt(double x) {
  uint64_t bits;
  double y;
  memcpy(&bits, &x, 8);
  bits = 0x5FE6EB50C7B537A9u - (bits >> 1);
  memcpy(&y, &bits, 8);
  double e = 1 - x * y * y;
  y += y * e * (0.5 + e * (0.375 + e * 0.3125));
  e = 1 - x * y * y;
  return y + y * e * (0.5 + e * (0.375 + e * 0.3125));
}

/* 1 / sqrt(1 + a * a), also where the square would overflow. */
static inline double tamed_damping(double a) {
  double scale = fabs(a) > 0x1p500 ? 0x1p-600 : 1;
  return scale * tamed_rsqrt((scale == 1 ? 1 : 0) + (scale * a) * (scale * a));
}

static inline double tamed_root_damping(double a) { return sqrt(tamed_rsqrt(1 + a)); }

/* With the sign of b, as in Python. */
static inline double tamed_mod(double a, double b) {
  double rest = fmod(a, b);
  return rest != 0 && (rest < 0) != (b < 0) ? rest + b : rest;
}

static inline double tamed_or_else(double a, double b) { return fabs(a) < INFINITY ? a : b; }
static inline double tamed_times(double a, double b) { return (a == 0) | (b == 0) ? 0 : a * b; }
static inline double tamed_sign(double x) { return x > 0 ? 1 : x < 0 ? -1 : x; }
static inline double tamed_less(double a, double b) { return a < b ? 1 : a >= b ? 0 : NAN; }
static inline double tamed_minimum(double a, double b) { return (a < b) | (a != a) ? a : b; }
static inline double tamed_maximum(double a, double b) { return (a > b) | (a != a) ? a : b; }
static inline double tamed_where(double c, double a, double b) {
  return c != c ? c : c != 0 ? a : b;
}

static inline double tamed_quotient(double a, double b) { return a / b; }
static inline double tamed_clip(double x, double low, double high) {
  return x < low ? low : x > high ? high : x;
}

/* These two are explained in expressions/draw.py, which has the same in NumPy. */
static inline double tamed_cut_off(double mean, double spread, double tail) {
  if (sqrt(3) * spread <= mean) return mean + sqrt(3) * spread * (1 - 2 * tail);
  double top = 1.5 * (mean + spread * (spread / mean));
  if (top <= 1) return top * tamed_maximum(1 - tail * top / (2 * mean), 0);
  double between = 6 * (mean * (1 - mean) - spread * spread);
  return between > 0 ? tamed_clip(0.5 + (mean - tail) / between, 0, 1) : tail < mean;
}

static inline double tamed_inside(double mean, double kick, double spread, double extra,
                                  double low, double high) {
  mean = tamed_clip(mean, low, high);
  double side = mean - low <= high - mean ? 1 : -1, room = side > 0 ? mean - low : high - mean;
  if (!(room > 0 && spread > 0)) return mean + 0 * kick;
  if (room >= 6 * spread) return tamed_clip(mean + kick + extra, low, high);
  double k = room / spread, z = side * kick / spread, span = high - low, reach, distance = 0;
  int is_quadratic = 3 * k * k >= 2;
  if (is_quadratic) {
    double gaussian = tamed_maximum((k - 4) / 2, 0);
    double bend = (1 - gaussian) / (2 * k + sqrt(4 * k * k - 2)), slope = sqrt(1 - 2 * bend * bend);
    distance = room + spread * (slope * z + bend * (z * z - 1)) + gaussian * side * extra;
    reach = room + spread * (5 * slope + 24 * bend);
  } else {
    reach = 14 * spread * (k + 1 / k) / 2;
  }
  if (reach > span || !is_quadratic) {
    double tail = erfc(z * sqrt(0.5)) / 2, alive = 2 * k * k / (k * k + 1);
    if (reach > span) distance = span * tamed_cut_off(room / span, spread / span, tail);
    else if (tail < alive) distance = reach / 14 * log(alive / tamed_maximum(tail, 1e-300));
  }
  return tamed_clip((side > 0 ? low + distance : high - distance) + 0 * kick, low, high);
}

int tamed_pointwise(int64_t n, const double *numbers, const double *restrict fields, double t,
                    const double *const *inputs, double *out) {
  const double *in[INPUTS + 1];
  for (int j = 0; j < INPUTS; j++) in[j] = inputs[j];
  double p[NUMBERS + 1];
  memcpy(p, numbers, NUMBERS * sizeof(double));
#if LANES > 1
  for (int64_t i = 0; i < n; i++)
#pragma omp simd simdlen(16)
    for (int64_t k = i * LANES; k < (i + 1) * LANES; k++) { FORMULA }
#else
  /* Several registers at a time, or the long chain of operations leaves the processor idle. */
#pragma omp simd simdlen(32)
  for (int64_t k = 0; k < n; k++) {
    const int64_t i = k;
    FORMULA
  }
#endif
  return 0;
}
