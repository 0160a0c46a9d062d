# Run through build_kernels.py, which passes the back ends and their features from
# mmm/_native/backends.py.
cmake_minimum_required(VERSION 3.21)
project(mmm LANGUAGES CXX)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_SKIP_RPATH ON)

option(MMM_WERROR "Treat warnings as errors" OFF)
option(MMM_SIMDE "Build the avx512 source over SIMDe, for CPUs that have only AVX2" OFF)
set(MMM_SANITIZE "" CACHE STRING "What to pass to -fsanitize")
if(NOT MMM_BACKENDS)
  message(FATAL_ERROR "Build with: python build_kernels.py --preset NAME")
endif()

include_directories(kernels)
# A toolchain's own default may be newer than the CPUs that generic and the CPU check must run on.
if(CMAKE_SYSTEM_PROCESSOR STREQUAL "aarch64")
  add_compile_options(-march=armv8-a)
else()
  add_compile_options(-march=x86-64 -mtune=generic)
endif()
# Only simd::fma may fuse, or back ends would round differently. Nothing needs libstdc++.
add_compile_options(-Wall -Wextra -ffp-contract=off -fno-math-errno -fno-strict-aliasing
                    -fno-exceptions -fno-rtti -fno-threadsafe-statics)
# Where a hot loop falls in a cache line is worth 5%, and must not hang on the code around it.
add_compile_options(-falign-functions=64 -falign-loops=32)
add_link_options(-static-libgcc LINKER:--as-needed
                 LINKER:--version-script=${CMAKE_SOURCE_DIR}/kernels/exports.map)
if(MMM_WERROR)
  add_compile_options(-Werror)
endif()
if(MMM_SANITIZE)
  add_compile_options(-fsanitize=${MMM_SANITIZE} -fno-sanitize-recover=all)
  add_link_options(-fsanitize=${MMM_SANITIZE})
endif()

add_library(mmm_runtime MODULE kernels/runtime/blas_gate.cpp kernels/runtime/cpu.cpp
                               kernels/runtime/pool.cpp kernels/runtime/spans.cpp)
install(TARGETS mmm_runtime DESTINATION .)
if(MMM_SIMDE)
  target_compile_definitions(mmm_runtime PRIVATE MMM_SIMDE)
endif()
if(NOT MMM_SANITIZE)
  add_library(old_libpthread SHARED kernels/runtime/old_libpthread.cpp)
  set_target_properties(old_libpthread PROPERTIES OUTPUT_NAME pthread SOVERSION 0 LINK_OPTIONS ""
                                                  LIBRARY_OUTPUT_DIRECTORY link_only)
  target_link_libraries(mmm_runtime PRIVATE old_libpthread)
endif()

set(dtypes f32 f64)
set(reals float double)

# A step registers itself, so its header only has to be included. Models decode in float32 alone.
set(folders_f64 io multiply pack scan)
set(folders_f32 ${folders_f64} decode planes)
foreach(dtype IN LISTS dtypes)
  list(TRANSFORM folders_${dtype} REPLACE ".+" "kernels/\\0/*.h" OUTPUT_VARIABLE patterns)
  file(GLOB steps CONFIGURE_DEPENDS RELATIVE ${CMAKE_SOURCE_DIR}/kernels ${patterns})
  list(TRANSFORM steps REPLACE ".+" "#include \"\\0\"\n")
  string(JOIN "" includes ${steps})
  file(CONFIGURE OUTPUT generated/${dtype}/all_steps.h CONTENT "${includes}")
endforeach()

foreach(backend IN LISTS MMM_BACKENDS)
  string(TOUPPER ${backend} macro)
  list(TRANSFORM MMM_FEATURES_${backend} PREPEND -m OUTPUT_VARIABLE flags)
  if(MMM_SIMDE AND backend STREQUAL "avx512")
    list(FILTER flags EXCLUDE REGEX avx512)
    list(APPEND flags -DMMM_SIMDE -Wno-psabi)
  elseif(MMM_SIMDE)
    list(APPEND flags -O0)  # these are only compared with
  endif()
  foreach(dtype real IN ZIP_LISTS dtypes reals)
    set(target mmm_${backend}_${dtype})
    add_library(${target} MODULE kernels/entry.cpp)
    target_compile_definitions(${target} PRIVATE MMM_${macro} MMM_REAL=${real})
    target_include_directories(${target} PRIVATE ${CMAKE_BINARY_DIR}/generated/${dtype})
    target_compile_options(${target} PRIVATE ${flags})
    install(TARGETS ${target} DESTINATION .)
  endforeach()
endforeach()
