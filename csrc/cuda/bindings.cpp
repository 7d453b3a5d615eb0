// dau_seg.ops._cuda. Device memory comes as addresses, which spares each call a DLPack exchange.
#include <nanobind/nanobind.h>
#include <nanobind/stl/array.h>
#include <nanobind/stl/pair.h>

#include "dau.h"

namespace nb = nanobind;
using namespace dau::cuda;

namespace {

using Address = std::uintptr_t;
using Typed = std::pair<Address, int>;

void* memory(Address address) { return reinterpret_cast<void*>(address); }
float* floats(Address address) { return reinterpret_cast<float*>(address); }
Array array(Typed typed) { return {memory(typed.first), Type(typed.second)}; }

}  // namespace

NB_MODULE(_cuda, module) {
  module.attr("architectures") = DAU_CUDA_ARCHITECTURES;

  nb::class_<Layer>(module, "Layer")
      .def("__init__",
           [](Layer* self, std::array<int, 11> sizes, Address weight, Address offset, Address halo,
              int device, Address stream) {
             new (self) Layer{dau::shape_of(sizes),
                              floats(weight),
                              floats(offset),
                              static_cast<const int*>(memory(halo)),
                              device,
                              memory(stream)};
           })
      .def("blur",
           [](const Layer& layer, Typed source, Typed target, bool to_phases, float sigma,
              int radius, float centre_tap, int slope_axis) {
             blur(layer, array(source), array(target), to_phases,
                  {sigma, radius, centre_tap, slope_axis});
           })
      .def("table_bytes", [](const Layer& layer) { return table_bytes(layer.shape); })
      .def("make_terms",
           [](const Layer& layer, bool reversed, bool skip_pruned, Address table) {
             make_terms(layer, reversed, skip_pruned, memory(table));
           })
      .def("gather",
           [](const Layer& layer, bool reversed, Address table, Typed source, Address bias,
              Typed target) {
             gather(layer, reversed, memory(table), array(source), floats(bias), array(target));
           })
      .def("partial_sum_count", [](const Layer& layer) { return partial_sum_count(layer.shape); })
      .def("correlate", [](const Layer& layer, Address table, Typed source, Typed grad,
                           Address partial_sums, Address value, Address slope) {
        correlate(layer, memory(table), array(source), array(grad), floats(partial_sums),
                  floats(value), floats(slope));
      });
}
