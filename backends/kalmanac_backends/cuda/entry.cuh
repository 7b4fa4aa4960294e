// The whole pass of one series in each thread. Threads share only what they read.

// Takes the arrays in the order of the table.
struct Layout {
  const long long* row;

  INLINE Shape next() { return {(row += 5) - 5}; }

  INLINE Stack stack(const double* buffer) { return {const_cast<double*>(buffer), next(), nullptr}; }

  template <class T> INLINE Matrix<T> matrix(T* buffer) {
    const Shape shape = next();
    return {buffer + shape.start(), shape[0], {shape[2], shape[3]}};
  }

  INLINE auto system(const double* buffer) {
    // Braces, unlike the arguments of a call, are evaluated in order.
    return System<Stack, Stack, Stack, Stack, Stack, Stack, Stack, Stack, Stack>{
        stack(buffer), stack(buffer), stack(buffer), stack(buffer), stack(buffer),
        stack(buffer), stack(buffer), stack(buffer), stack(buffer)};
  }
};

INLINE bool varies_in_time(const Stack& array) { return array.shape[1] > 1; }

extern "C" __global__ void fused_pass(
    const long long* table, const long long* integers, const double* inputs, const double* y, double* outputs,
    double* scratch, int* listings, long long count, long long stored, int steps, int backward, double least_noise) {
  if (own_series() >= count) return;
  Layout layout{table};
  const auto column_of_y = layout.matrix(integers), free = layout.matrix(integers), slots = layout.matrix(integers);
  const auto system = layout.system(inputs);
  const auto sums = layout.stack(outputs), least_variance = layout.stack(outputs), evidence = layout.stack(outputs);
  const auto mean = layout.stack(outputs);
  auto cov = layout.stack(outputs);
  cov.slots = rows_of(slots) ? slots.data : nullptr;
  const auto score = layout.system(outputs);
  const auto last = layout.stack(outputs);
  const auto numbers = layout.matrix(scratch), gains = layout.matrix(scratch), filtered = layout.matrix(scratch);

  const int n = system.design.shape[2], m = system.diffuse.shape[2], d = system.diffuse.shape[3];
  const auto block = carve(numbers, layout.matrix(listings), n, m, d);
  const auto tape = make_Tape(Matrix<const double>{y + element(column_of_y, 0, 0), stored, {steps, n}}, gains, filtered);
  const bool varies = varies_in_time(system.transition) || varies_in_time(system.state_cov) ||
                      varies_in_time(system.state_intercept) || varies_in_time(system.design) ||
                      varies_in_time(system.obs_cov) || varies_in_time(system.obs_intercept);

  clear(numbers, numbers.shape[0], numbers.shape[1]);
  const int quiet_from = filter_block(system, 0, varies, least_noise, tape, block);
  if (last.shape[1]) {
    const int width = quiet_from < steps ? m + 1 : m + 1 + d;  // a fold leaves no responses
    for (int i = 0; i < m; ++i)
      for (int j = 0; j < width; ++j) element(last, 0, i, j) = cell(filtered, (steps - 1) * m + i, j);
  }
  if (backward) smooth_block(system, 0, varies, quiet_from, tape, make_Outputs(mean, cov, score, free), block);
  scatter(sums, 0, 0, block.sums, 0, 1.0);
  scatter(least_variance, 0, 0, block.extremes, 0, 1.0);
  scatter(evidence, 0, 0, block.evidence, 0, 1.0);
}
