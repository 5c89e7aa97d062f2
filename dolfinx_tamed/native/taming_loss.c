/* What `diagnostics/taming_loss.py` sums over the nodes of one field. */

static inline double tamed_size(double x) { return fabs(x) < INFINITY ? fabs(x) : 0; }
static inline double tamed_or_zero(double x) { return fabs(x) < INFINITY ? x : 0; }
static inline double tamed_larger(double a, double b) { return a > b ? a : b; }

/* The part of a rate that a step can take before it meets a bound. NaN stays NaN. */
static inline double tamed_until(double rate, double down, double up) {
  return rate < down ? down : rate > up ? up : rate;
}

static void tamed_loss_of_state(const tamed_loss *p, int64_t n, int64_t stride,
                                const double *weights, double *u, double *out) {
  double *full = u + stride, *tamed = full + stride, *size = tamed + stride;
  const double *slope = size + stride, *own = slope + stride, *g = own + stride;
  const double *tamed_g = g + stride, *after = tamed_g + stride, tau = p->tau, often = 1 / tau;
  const double bottom = p->low, top = p->high;
  const int rests = p->rests, by_chord = p->by_chord;
  double all = 0, lost = 0, sizes = 0, lost_g = 0, gs = 0, chords = 0, speeds = 0, us = 0;
  double rates = 0, echo = 0, square = 0, steepest = 0, own_steepest = 0, worst = 0, largest = 0;
  double fastest = 0, high = -INFINITY, minus_low = -INFINITY;
#pragma omp simd reduction(+ : all, lost, sizes, lost_g, gs, chords, speeds, us, rates, echo, square) \
    reduction(max : steepest, own_steepest, worst, largest, fastest, high, minus_low)
  for (int64_t i = 0; i < n; i++) {
    double down = (bottom - u[i]) * often, up = (top - u[i]) * often;
    double F = tamed_until(full[i], down, up), T = tamed_until(tamed[i], down, up);
    int is_free = weights[i] >= 0, is_cut = (full[i] < down) | (full[i] > up);
    int is_held = (F == 0) & ((down >= 0) | (up <= 0));
    int moves = is_free & !is_held & (!rests | (fabs(tau * T) > 1e-13 * fabs(u[i])));
    double w = is_free ? weights[i] : 0, chord = fabs((after[i] - full[i]) / tamed[i]);
    double tangent = is_free & !is_held ? tamed_size(tau * slope[i]) : 0;
    chord = by_chord & (fabs(tau * T) > 1e-9 * fabs(u[i])) & (chord < INFINITY) ? chord : tangent;
    double S = moves ? tamed_size(is_cut ? F : size[i]) : 0;
    F = moves ? tamed_or_zero(F) : 0, T = moves ? tamed_or_zero(T) : 0;
    double weight = w * (fabs(T) + 1e-200); /* at rest, all nodes count alike */
    all += w, lost += w * fabs(F - T), sizes += w * S;
    lost_g += w * tamed_size(g[i] - tamed_g[i]), gs += w * tamed_size(g[i]);
    chords += moves ? tamed_size(weight * chord) : 0, speeds += weight;
    us += is_free ? w * u[i] : 0, rates += w * T;
    echo += is_cut ? 0 : w * tamed_or_zero(after[i]) * F, square += w * F * F;
    steepest = tamed_larger(tangent, steepest);
    own_steepest = tamed_larger(moves ? tamed_size(own[i]) : 0, own_steepest);
    worst = tamed_larger(fabs(F - T), worst), largest = tamed_larger(S, largest);
    fastest = tamed_larger(fabs(T), fastest);
    high = tamed_larger(is_free ? u[i] : -INFINITY, high);
    minus_low = tamed_larger(is_free ? -u[i] : -INFINITY, minus_low);
    size[i] = fabs(F - T), tamed[i] = T;
  }
  /* Among ties, the node where the taming matters most counts, whatever their order. */
  double low_rate = 0, high_rate = 0, growth = -INFINITY;
#pragma omp simd reduction(max : low_rate, high_rate, growth)
  for (int64_t i = 0; i < n; i++) {
    low_rate = tamed_larger(u[i] == -minus_low ? fabs(tamed[i]) : 0, low_rate);
    high_rate = tamed_larger(u[i] == high ? fabs(tamed[i]) : 0, high_rate);
    growth = tamed_larger(size[i] == worst ? tamed_or_zero(own[i]) : -INFINITY, growth);
  }
  const double found[] = {
      all, lost, sizes, lost_g, gs, chords, speeds, us, rates, echo, square, /* sums */
      steepest, own_steepest, largest, fastest,                              /* maxima */
      worst, growth, minus_low, low_rate, high, high_rate, /* maxima, each with a value there */
  };
  memcpy(out, found, sizeof found);
}

void tamed_taming_loss(const tamed_loss *p, int64_t states, int64_t n, const double *weights,
                       double *rows, double *out) {
  for (int64_t k = 0; k < states; k++)
    tamed_loss_of_state(p, n, states * n, weights, rows + k * n, out + 21 * k);
}
