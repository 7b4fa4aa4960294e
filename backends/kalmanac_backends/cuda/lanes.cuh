// What `compiled.lanes` is to the CPU: here a lane is one double, and a thread is one series.
// The series are the last axis of every array, so that the threads of a warp read neighbouring addresses.

#define INLINE __device__ __forceinline__
#define ROLLED _Pragma("unroll 1")  // the loops are short; unrolled, they take more registers than a thread has
#define INFINITE __longlong_as_double(0x7ff0000000000000LL)

INLINE long long own_series() { return (long long)blockIdx.x * blockDim.x + threadIdx.x; }

template <int size> struct Numbers { double items[size]; };

// One thread's matrix. Its cells lie `stride` apart.
template <class T> struct Matrix { T* data; long long stride; int shape[2]; };

// An array's row of the table that the launch makes: its offset in its buffer, then (B, S, rows, columns).
// It is read where it is needed, since two dozen shapes would take all the registers.
struct Shape {
  const long long* row;
  INLINE int operator[](int axis) const { return (int)row[1 + axis]; }
  INLINE long long start() const { return row[0] + (row[1] > 1 ? own_series() : 0); }  // B is 1 if all series share it
};

// One thread's part of an array (B, S, rows, columns). With `slots`, step t stands for slice slots[t].
struct Stack { double* buffer; Shape shape; const long long* slots; };

template <class T> INLINE T& element(const Matrix<T>& matrix, int i, int j) {
  return matrix.data[((long long)i * matrix.shape[1] + j) * matrix.stride];
}

INLINE double& element(const Stack& array, int t, int i, int j) {
  const long long step = array.slots ? array.slots[t] : array.shape[1] > 1 ? t : 0;
  return array.buffer[array.shape.start() + ((step * array.shape[2] + i) * array.shape[3] + j) * array.shape[0]];
}

template <class T> INLINE Matrix<T> from_row(const Matrix<T>& matrix, int i) {
  return {&element(matrix, i, 0), matrix.stride, {matrix.shape[0] - i, matrix.shape[1]}};
}

template <class T> INLINE auto cell(const Matrix<T>& matrix, int i, int j) { return element(matrix, i, j); }
INLINE int cell(const Matrix<const long long>& listing, int i, int j) { return (int)element(listing, i, j); }
template <class T, class V> INLINE void put(const Matrix<T>& matrix, int i, int j, V value) { element(matrix, i, j) = value; }
template <class T> INLINE int rows_of(const Matrix<T>& matrix) { return matrix.shape[0]; }

INLINE double where(bool condition, double chosen, double otherwise) { return condition ? chosen : otherwise; }
INLINE bool any_nonzero(double value) { return value != 0.0; }
INLINE double root(double value) { return sqrt(value); }
INLINE int largest_of(int only) { return only; }
template <class... Others> INLINE int largest_of(int first, int second, Others... others) {
  return largest_of(first > second ? first : second, others...);
}

INLINE void gather(const Matrix<double>& out, int column, const Stack& array, int, int t) {
  ROLLED for (int i = 0; i < array.shape[2]; ++i)
    ROLLED for (int j = 0; j < array.shape[3]; ++j) put(out, i, column + j, element(array, t, i, j));
}

// The outputs start as zeros, and each cell gets one value or, with slots, their sum.
INLINE void scatter(const Stack& array, int, int t, const Matrix<double>& source, int column, double factor) {
  ROLLED for (int i = 0; i < array.shape[2]; ++i)
    ROLLED for (int j = 0; j < array.shape[3]; ++j) element(array, t, i, j) += factor * cell(source, i, column + j);
}

INLINE void take_logarithms(double product, const Matrix<double>& sums, double least, double most) {
  const bool is_outside = !(least <= product && product <= most);
  if (is_outside) element(sums, LOGDET, 0) += log(product);
  put(sums, PRODUCT, 0, is_outside ? 1.0 : product);
}
