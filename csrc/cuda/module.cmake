# nvcc runs here, while configuring, and not in the build: whatever makes it fail (an unsupported
# host compiler, say) then costs the CUDA module and not the install, unless it was asked for.
option(DAU_CUDA "Build the CUDA module if nvcc is found" ON)
set(DAU_CUDA_ARCHITECTURES "70;75;80;86;89;90;100;120" CACHE STRING
    "Ascending compute capabilities; those that nvcc does not know are left out")

if(DAU_CUDA AND DEFINED ENV{DAU_SEG_CUDA})
  # pyproject.toml has asked for NVIDIA's wheels, whose layout FindCUDAToolkit does not know.
  execute_process(
    COMMAND ${Python_EXECUTABLE} -c "import nvidia.cu13 as n; print(*n.__path__, sep=';', end='')"
    OUTPUT_VARIABLE wheels ERROR_QUIET)
  find_program(CUDAToolkit_NVCC_EXECUTABLE nvcc PATHS ${wheels} PATH_SUFFIXES bin NO_DEFAULT_PATH)
  find_library(runtime libcudart_static.a PATHS ${wheels} PATH_SUFFIXES lib NO_DEFAULT_PATH)
  find_path(headers cuda_runtime.h PATHS ${wheels} PATH_SUFFIXES include NO_DEFAULT_PATH)
  if(NOT ("$ENV{DAU_SEG_CUDA}" STREQUAL "13" AND CUDAToolkit_NVCC_EXECUTABLE AND runtime))
    message(FATAL_ERROR "dau-seg: DAU_SEG_CUDA=$ENV{DAU_SEG_CUDA} gave no nvcc. NVIDIA has it as a "
                        "wheel for DAU_SEG_CUDA=13 only, and pip must isolate the build. For "
                        "another version, unset the variable and put its nvcc on PATH.")
  endif()
  add_library(CUDA::cudart_static INTERFACE IMPORTED)
  target_include_directories(CUDA::cudart_static INTERFACE ${headers})
  target_link_libraries(CUDA::cudart_static INTERFACE ${runtime} ${CMAKE_DL_LIBS} pthread rt)
elseif(DAU_CUDA)
  find_package(CUDAToolkit QUIET)
endif()
if(NOT TARGET CUDA::cudart_static OR NOT CUDAToolkit_NVCC_EXECUTABLE)
  message(STATUS "dau-seg: no CUDA toolkit in use. A GPU will run on Triton alone.")
  return()
endif()

execute_process(COMMAND ${CUDAToolkit_NVCC_EXECUTABLE} --list-gpu-code OUTPUT_VARIABLE known)
set(targets "")
set(names "")
set(built "")
foreach(architecture IN LISTS DAU_CUDA_ARCHITECTURES)
  if(known MATCHES "sm_${architecture}(\n|$)")
    list(APPEND targets -gencode=arch=compute_${architecture},code=sm_${architecture})
    string(APPEND names "sm_${architecture} ")
    list(APPEND built ${architecture})
  endif()
endforeach()
if(NOT built)
  message(WARNING "dau-seg: nvcc knows none of ${DAU_CUDA_ARCHITECTURES}. A GPU will run on "
                  "Triton alone.")
  return()
endif()
# The driver compiles PTX for any later GPU: the oldest serves one that lies between ours.
list(GET built 0 -1 ends)
list(REMOVE_DUPLICATES ends)
foreach(architecture IN LISTS ends)
  list(APPEND targets -gencode=arch=compute_${architecture},code=compute_${architecture})
endforeach()

set(object ${CMAKE_CURRENT_BINARY_DIR}/dau_cuda.o)
execute_process(
  COMMAND ${CUDAToolkit_NVCC_EXECUTABLE} -c ${CMAKE_CURRENT_LIST_DIR}/dau.cu -o ${object}
          -std=c++17 -O3 --threads 0 -Xcompiler=-fPIC,-fvisibility=hidden ${targets}
  RESULT_VARIABLE failed
  ERROR_VARIABLE complaint)
if(failed AND DEFINED ENV{DAU_SEG_CUDA})
  message(FATAL_ERROR "dau-seg: nvcc could not build the CUDA kernels.\n${complaint}")
elseif(failed)
  message(WARNING "dau-seg: nvcc could not build the CUDA kernels. A GPU will run on Triton "
                  "alone.\n${complaint}")
  return()
endif()

nanobind_add_module(_cuda ${CMAKE_CURRENT_LIST_DIR}/bindings.cpp ${object})
target_compile_definitions(_cuda PRIVATE DAU_CUDA_ARCHITECTURES="${names}and PTX")
target_link_libraries(_cuda PRIVATE CUDA::cudart_static)
install(TARGETS _cuda LIBRARY DESTINATION dau_seg/ops)
