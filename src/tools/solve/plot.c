/* The residual history as an SVG picture, on a logarithmic scale, with the recoveries marked. */
#include "tools/solve/solve.h"

enum {
  WIDTH       = 800,
  HEIGHT      = 440,
  LEFT        = 76,
  RIGHT       = WIDTH - 30,
  TOP         = 78,
  BOTTOM      = HEIGHT - 56,
  LABEL_WIDTH = 175, /* of the text beside a recovery's mark */
  MAX_TICKS   = 10
};
#define INK     "#1f2933"
#define MUTED   "#616e7c"
#define GRID    "#e4e7eb"
#define CURVE   "#1f6fb2"
#define FAILURE "#d1342f"

typedef struct {
  const Result *result;
  double        firstIteration, iterationsPerEntry, lastIteration;
  int           lowestPower, highestPower;
} Axes;

/* log10 of the relative residual; not finite where there is nothing to draw. */
static double Power(const Result *result, PetscInt entry)
{
  return log10(result->history[entry]) - log10(result->historyUnit);
}

static Axes FitAxes(const Result *result)
{
  const double steps  = (double)result->historyLength - 1;
  double       lowest = result->tolerance > 0 ? fmin(log10(result->tolerance), -1) : -1, highest = 0;

  for (PetscInt entry = 0; entry < result->historyLength; entry++) {
    if (!isfinite(Power(result, entry))) continue;
    lowest  = fmin(lowest, Power(result, entry));
    highest = fmax(highest, Power(result, entry));
  }
  /* The history starts late after a resumption, and has extra entries where a method restarts. */
  return (Axes){.result             = result,
                .firstIteration     = fmax(0, (double)result->iterations - steps),
                .iterationsPerEntry = steps > (double)result->iterations ? (double)result->iterations / steps : 1,
                .lastIteration      = fmax(1, (double)result->iterations),
                .lowestPower        = (int)floor(lowest),
                .highestPower       = (int)ceil(highest - 1e-9)};
}

static double X(const Axes *axes, double iteration)
{
  return LEFT + (RIGHT - LEFT) * fmin(iteration / axes->lastIteration, 1);
}

static double Y(const Axes *axes, double power)
{
  return BOTTOM - (BOTTOM - TOP) * (power - axes->lowestPower) / (axes->highestPower - axes->lowestPower);
}

static double EntryX(const Axes *axes, PetscInt entry)
{
  return X(axes, axes->firstIteration + (double)entry * axes->iterationsPerEntry);
}

/* The smallest of 1, 2, 5, 10, 20, ... that cuts the range into at most MAX_TICKS parts. */
static long TickStep(double range)
{
  long step = 1;

  for (int i = 0; range > MAX_TICKS * (double)step; i++) step = i % 3 == 1 ? step / 2 * 5 : step * 2;
  return step;
}

static void DrawTitles(const Result *result, FILE *file)
{
  const char *slash = strrchr(result->problem, '/');

  fprintf(file, "<text x=\"%d\" y=\"32\" font-size=\"18\" font-weight=\"600\" fill=\"" INK "\">", LEFT);
  EscapeXML(file, slash ? slash + 1 : result->problem);
  fprintf(file,
          "</text>\n<text x=\"%d\" y=\"54\">%s with %s on %d rank%s: %s after %" PetscInt_FMT " iterations, true residual %.1e</text>\n",
          LEFT, result->solver, result->preconditioner, result->ranks, result->ranks == 1 ? "" : "s",
          result->converged ? "converged" : result->reason, result->iterations, result->trueResidual);
  fprintf(file, "<text x=\"%d\" y=\"%d\" text-anchor=\"middle\">iteration</text>\n", (LEFT + RIGHT) / 2, HEIGHT - 14);
  fprintf(file, "<text transform=\"translate(22 %d) rotate(-90)\" text-anchor=\"middle\">relative residual</text>\n", (TOP + BOTTOM) / 2);
}

static void DrawAxes(const Axes *axes, FILE *file)
{
  const long powerStep = TickStep(axes->highestPower - axes->lowestPower), iterationStep = TickStep(axes->lastIteration);

  for (int power = axes->lowestPower; power <= axes->highestPower; power++) {
    if (power % powerStep) continue;
    fprintf(file, "<path d=\"M%d %.1fH%d\" stroke=\"" GRID "\"/>\n", LEFT, Y(axes, power), RIGHT);
    fprintf(file, "<text x=\"%d\" y=\"%.1f\">10<tspan dy=\"-6\" font-size=\"10\">%s%d</tspan></text>\n", LEFT - 40, Y(axes, power) + 5,
            power < 0 ? "&#8722;" : "", abs(power));
  }
  for (long iteration = 0; iteration <= (long)axes->lastIteration; iteration += iterationStep) {
    fprintf(file, "<path d=\"M%.1f %dv5\" stroke=\"" MUTED "\"/>\n", X(axes, (double)iteration), BOTTOM);
    fprintf(file, "<text x=\"%.1f\" y=\"%d\" text-anchor=\"middle\">%ld</text>\n", X(axes, (double)iteration), BOTTOM + 21, iteration);
  }
  fprintf(file, "<path d=\"M%d %dH%d\" stroke=\"" MUTED "\"/>\n", LEFT, BOTTOM, RIGHT);
  if (axes->result->tolerance <= 0) return;
  const double y = Y(axes, log10(axes->result->tolerance));
  fprintf(file, "<path d=\"M%d %.1fH%d\" stroke=\"" MUTED "\" stroke-dasharray=\"2 4\"/>\n", LEFT, y, RIGHT);
  fprintf(file, "<text x=\"%d\" y=\"%.1f\" font-size=\"12\">tolerance</text>\n", LEFT + 4, y - 6);
}

static void DrawPoint(const Axes *axes, PetscInt entry, FILE *file)
{
  fprintf(file, "%.1f,%.1f ", EntryX(axes, entry), Y(axes, Power(axes->result, entry)));
}

/* Keeps the lowest and the highest entry of each column of pixels, which bounds the file's size and hides no spike. */
static void DrawCurve(const Axes *axes, FILE *file)
{
  const Result *result = axes->result;

  fputs("<polyline fill=\"none\" stroke=\"" CURVE "\" stroke-width=\"1.6\" stroke-linejoin=\"round\" points=\"", file);
  for (PetscInt entry = 0; entry < result->historyLength;) {
    const int column = (int)EntryX(axes, entry);
    PetscInt  lowest = -1, highest = -1;

    for (; entry < result->historyLength && (int)EntryX(axes, entry) == column; entry++) {
      if (!isfinite(Power(result, entry))) continue;
      if (lowest < 0 || result->history[entry] < result->history[lowest]) lowest = entry;
      if (highest < 0 || result->history[entry] > result->history[highest]) highest = entry;
    }
    if (lowest >= 0) DrawPoint(axes, PetscMin(lowest, highest), file);
    if (lowest != highest) DrawPoint(axes, PetscMax(lowest, highest), file);
  }
  fputs("\"/>\n", file);
}

/* The label goes in the larger of the spaces above and below the curve, on a side of the mark that has room, if one has. */
static void DrawRecovery(const Axes *axes, const Recovery *recovery, double *freeFrom, double freeUntil, FILE *file)
{
  const double   x       = X(axes, (double)recovery->iteration);
  const PetscInt entry   = recovery->iteration - (PetscInt)axes->firstIteration;
  const bool     onCurve = entry >= 0 && entry < axes->result->historyLength && isfinite(Power(axes->result, entry));
  const double   y       = onCurve ? Y(axes, Power(axes->result, entry)) : BOTTOM;
  const bool     toRight = x + LABEL_WIDTH <= freeUntil, toLeft = !toRight && x - LABEL_WIDTH >= *freeFrom;
  const double   labelX = x + (toRight ? 8 : -8), labelY = y - TOP > BOTTOM - y ? TOP + 16 : BOTTOM - 70;
  char           what[64] = "resumed", how[64];

  if (recovery->ranks) snprintf(what, sizeof what, "%" PetscInt_FMT " rank%s lost", recovery->ranks, recovery->ranks == 1 ? "" : "s");
  snprintf(what + strlen(what), sizeof what - strlen(what), " at %" PetscInt_FMT, recovery->iteration);
  const char *inPlace = recovery->strategy == KSP_RPIPE_RECOVERY_ROLLBACK ? "rolled back" : "reconstructed";
  snprintf(how, sizeof how, "%s in %.0f ms", recovery->ranks ? inPlace : "from files", fmax(1, 1e3 * recovery->seconds));

  fprintf(file, "<g class=\"recovery\" fill=\"" FAILURE "\"><title>%s, %s</title>\n", what, how);
  fprintf(file, "<path d=\"M%.1f %dV%d\" stroke=\"" FAILURE "\" stroke-width=\"1.2\" stroke-dasharray=\"5 4\"/>\n", x, TOP, BOTTOM);
  if (onCurve) fprintf(file, "<circle cx=\"%.1f\" cy=\"%.1f\" r=\"5\" stroke=\"white\" stroke-width=\"1.5\"/>\n", x, y);
  if (toRight || toLeft) {
    fprintf(file, "<g text-anchor=\"%s\"><text x=\"%.1f\" y=\"%.1f\" font-weight=\"600\">%s</text>", toRight ? "start" : "end", labelX,
            labelY, what);
    fprintf(file, "<text x=\"%.1f\" y=\"%.1f\" font-size=\"12\">%s</text></g>\n", labelX, labelY + 17, how);
  }
  fputs("</g>\n", file);
  *freeFrom = toRight ? x + LABEL_WIDTH : x;
}

void PlotWrite(const Result *result, FILE *file)
{
  const Axes axes     = FitAxes(result);
  double     freeFrom = LEFT;

  fprintf(file, "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"%d\" height=\"%d\" viewBox=\"0 0 %d %d\"", WIDTH, HEIGHT, WIDTH, HEIGHT);
  fputs(" font-family=\"Helvetica, Arial, sans-serif\" font-size=\"13\" fill=\"" MUTED "\">\n", file);
  fputs("<rect width=\"100%\" height=\"100%\" fill=\"white\"/>\n", file);
  DrawTitles(result, file);
  DrawAxes(&axes, file);
  DrawCurve(&axes, file);
  for (PetscInt i = 0; i < result->recoveryCount; i++) {
    const double freeUntil = i + 1 < result->recoveryCount ? X(&axes, (double)result->recoveries[i + 1].iteration) : WIDTH;

    DrawRecovery(&axes, &result->recoveries[i], &freeFrom, freeUntil, file);
  }
  fputs("</svg>\n", file);
}
