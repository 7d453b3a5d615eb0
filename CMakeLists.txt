# Both modules are optional: without them dau-seg runs on its portable backend.
cmake_minimum_required(VERSION 3.24)
project(dau_seg LANGUAGES NONE)

include(CheckLanguage)
set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)

check_language(CXX)
if(CMAKE_CXX_COMPILER)
  enable_language(CXX)
  include(CheckCXXSourceCompiles)
  check_cxx_source_compiles([[
    #include <optional>
    #include <unistd.h>
    typedef float Vec __attribute__((vector_size(16)));
    int main() { Vec zero{}; return *std::optional<int>(int(zero[0])); }
  ]] DAU_COMPILER_WORKS)
  find_package(Python 3.10 COMPONENTS Interpreter Development.Module)
endif()
if(NOT DAU_COMPILER_WORKS OR NOT Python_FOUND)
  message(WARNING "dau-seg: no usable C++17 compiler (GCC or Clang) with Python's headers. "
                  "Installing with the slow portable backend only.")
  return()
endif()
find_package(nanobind CONFIG REQUIRED)

nanobind_add_module(_cpu NOMINSIZE
  csrc/cpu/bindings.cpp csrc/cpu/correlate.cpp csrc/cpu/dau.cpp csrc/cpu/depthwise.cpp
  csrc/cpu/gather.cpp csrc/cpu/plan.cpp csrc/cpu/shared_backward.cpp csrc/cpu/shared_forward.cpp)
install(TARGETS _cpu LIBRARY DESTINATION dau_seg/ops)

find_package(OpenMP COMPONENTS CXX)
if(OpenMP_CXX_FOUND)
  target_link_libraries(_cpu PRIVATE OpenMP::OpenMP_CXX)
else()
  message(WARNING "dau-seg: OpenMP was not found, so the CPU kernels will use one thread.")
endif()

# The inner loops are compiled once for each instruction set, and chosen at run time.
function(add_kernels name)
  add_library(kernels_${name} OBJECT csrc/cpu/kernels.cpp)
  set_target_properties(kernels_${name} PROPERTIES CXX_VISIBILITY_PRESET hidden)
  target_compile_definitions(kernels_${name} PRIVATE DAU_${name})
  target_compile_options(kernels_${name} PRIVATE -O3 -ffp-contract=fast ${ARGN})
  target_compile_definitions(_cpu PRIVATE DAU_HAS_${name})
  target_link_libraries(_cpu PRIVATE kernels_${name})
endfunction()
add_kernels(BASELINE)
check_cxx_source_compiles("int main() { return __builtin_cpu_supports(\"avx512dq\"); }" DAU_X86)
if(DAU_X86)
  add_kernels(AVX2 -mavx2 -mfma)
  add_kernels(AVX512 -mavx512f -mavx512dq -mavx512bw -mavx512vl -mfma)
  check_cxx_source_compiles([[
    int main() {
      asm("vdpbf16ps %zmm0, %zmm1, %zmm2");
      return __builtin_cpu_supports("avx512bf16");
    }
  ]] DAU_BFLOAT16)
  if(DAU_BFLOAT16)
    target_compile_definitions(kernels_AVX512 PRIVATE DAU_HAS_BFLOAT16)
    target_compile_definitions(_cpu PRIVATE DAU_HAS_BFLOAT16)
  endif()
endif()

include(csrc/cuda/module.cmake)
