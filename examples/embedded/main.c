/* The closed loop, with no allocation and no library but libm. controller.py writes the rest. */
#include <stdio.h>
#include <string.h>

#include "controller.h"
#include "sizes.h"

static casadi_real work[controller_SZ_W + plant_SZ_W];
static casadi_int integer_work[controller_SZ_IW + plant_SZ_IW + 1];
static const casadi_real *inputs[controller_SZ_ARG + plant_SZ_ARG];
static casadi_real *outputs[controller_SZ_RES + plant_SZ_RES];

static casadi_real guess[VARIABLES], multipliers[CONSTRAINTS];
static casadi_real solution[VARIABLES], new_multipliers[CONSTRAINTS];

int main(void) {
  casadi_real state[2] = {3.14159, 0}, next[2], torque, success;
  int failures = 0;
  for (int sample = 0; sample < 150; sample++) {
    inputs[0] = state, inputs[1] = guess, inputs[2] = multipliers;
    outputs[0] = &torque, outputs[1] = solution, outputs[2] = new_multipliers, outputs[3] = &success;
    controller(inputs, outputs, integer_work, work, 0);
    if (success) {
      memcpy(guess, solution, sizeof guess);
      memcpy(multipliers, new_multipliers, sizeof multipliers);
    } else { /* A machine needs a safe action for this case. */
      torque = 0;
      failures++;
    }

    inputs[0] = state, inputs[1] = &torque, outputs[0] = next;
    plant(inputs, outputs, integer_work, work, 0);
    memcpy(state, next, sizeof state);
    if (sample % 15 == 0) printf("sample %3d: angle %7.3f, torque %6.3f\n", sample, state[0], torque);
  }
  printf("final angle %.4f, %d failures\n", state[0], failures);
  return failures != 0;
}
