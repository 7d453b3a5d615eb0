// dau_seg.ops._cpu. The caller has checked the shapes against each other.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/array.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/pair.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

#include "dau.h"
#include "support.h"

namespace nb = nanobind;
using namespace dau::cpu;

namespace {

using In = nb::ndarray<const float, nb::c_contig, nb::device::cpu>;
using Out = nb::ndarray<float, nb::c_contig, nb::device::cpu>;

// The memory of a batch, which is float32, or bfloat16 seen as integers. Empty if not wanted.
using Stored = std::pair<nb::ndarray<nb::c_contig, nb::device::cpu>, bool>;

template <class Void>
Batch<Void> batch_of(const Stored& stored) {
  const auto& [memory, channels_last] = stored;
  return {memory.size() ? memory.data() : nullptr, channels_last, memory.itemsize() == 2};
}
constexpr auto input_of = batch_of<const void>;
constexpr auto output_of = batch_of<void>;

const Kernels* find_kernels(const std::string& name) {
  for (const Kernels* kernels : supported_kernels()) {
    if (name == kernels->name) return kernels;
  }
  throw nb::value_error(("this CPU cannot run the kernels named " + name).c_str());
}

Sharing sharing(const Layer& layer, int blocks, Input input) {
  return {blocks, input.bfloat16 && multiplies_bfloat16(*layer.kernels)};
}

}  // namespace

NB_MODULE(_cpu, module) {
  const nb::call_guard<nb::gil_scoped_release> without_gil;

  module.def("instruction_sets", [] {
    std::vector<std::string> names;
    for (const Kernels* kernels : supported_kernels()) names.push_back(kernels->name);
    return names;
  });
#ifdef _OPENMP
  module.attr("threaded") = true;
#else
  module.attr("threaded") = false;
#endif

  nb::enum_<Route>(module, "Route")
      .value("CHEAPEST", Route::kCheapest)
      .value("PACKED", Route::kPacked)
      .value("PLANES", Route::kPlanes);

  nb::class_<KeptTable>(module, "KeptTable").def(nb::init<>());

  // A Layer borrows its weight and offset.
  nb::class_<Layer>(module, "Layer")
      .def(
          "__init__",
          [](Layer* self, std::array<int, 11> sizes, In weight, In offset, Taps blur,
             const std::string& instruction_set, int threads, Route route) {
            new (self)
                Layer{dau::shape_of(sizes),          weight.data(), offset.data(), std::move(blur),
                      find_kernels(instruction_set), threads,       route};
          },
          nb::keep_alive<1, 3>(), nb::keep_alive<1, 4>())
      .def(
          "forward",
          [](const Layer& layer, const In& input, const std::optional<In>& bias, const Out& output,
             KeptTable* kept) {
            forward(layer, input.data(), bias ? bias->data() : nullptr, output.data(), kept);
          },
          nb::arg("input"), nb::arg("bias").none(), nb::arg("output").noconvert(),
          nb::arg("kept").none(), without_gil)
      .def(
          "input_grad",
          [](const Layer& layer, const In& grad_output, const Out& grad_input) {
            input_grad(layer, grad_output.data(), grad_input.data());
          },
          without_gil)
      .def(
          "parameter_grad",
          [](const Layer& layer, const In& input, const In& grad_output, const Taps& derivative,
             const Out& grad_weight, const Out& grad_offset) {
            parameter_grad(layer, input.data(), grad_output.data(), derivative, grad_weight.data(),
                           grad_offset.data());
          },
          without_gil)
      // With `blocks` 0, the layer is depthwise.
      .def(
          "sampled_forward",
          [](const Layer& layer, int blocks, const Stored& input, const std::optional<In>& bias,
             const Stored& output) {
            const float* biases = bias ? bias->data() : nullptr;
            const Input from = input_of(input);
            if (blocks == 0) return depthwise_forward(layer, from, biases, output_of(output));
            shared_forward(layer, sharing(layer, blocks, from), from, biases, output_of(output));
          },
          nb::arg(), nb::arg(), nb::arg().none(), nb::arg().noconvert(), without_gil)
      .def(
          "sampled_backward",
          [](const Layer& layer, int blocks, const Stored& input, const Stored& grad_output,
             const Taps& derivative, const Stored& grad_input, const Out& grad_weight,
             const Out& grad_offset) {
            const auto wanted = [](const Out& out) { return out.size() ? out.data() : nullptr; };
            const Gradients g{input_of(input),       input_of(grad_output), derivative,
                              output_of(grad_input), wanted(grad_weight),   wanted(grad_offset)};
            if (blocks == 0) return depthwise_backward(layer, g);
            shared_backward(layer, sharing(layer, blocks, g.input), g);
          },
          without_gil);

  module.def(
      "transpose",
      [](const std::string& instruction_set, int threads, const In& source, const Out& target) {
        transpose(*find_kernels(instruction_set), threads, source.shape(0),
                  {int(source.shape(1)), int(source.shape(2))}, source.data(), target.data());
      },
      without_gil);

  module.def(
      "spin",
      [](const std::string& instruction_set, int threads, Index rounds) {
        const Kernels* kernels = find_kernels(instruction_set);
        parallel_for(threads, threads, [&](Index, int) { kernels->spin(rounds, 0.5f); });
        return threads * rounds * kernels->lanes * 12;
      },
      "Keep every thread multiplying and adding in registers; return how many were done.");
}
