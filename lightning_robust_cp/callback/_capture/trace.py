"""Watches one batch: the calls of layers, losses and metrics, and the tensor operations between them."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torchmetrics import Metric

from lightning_robust_cp.callback._capture import losses
from lightning_robust_cp.callback._capture.compiled import (
    EagerStance,
    Seal,
    compile_forward,
    is_compiled,
    is_in_subgraph,
    record_inputs,
    step_compiler,
)
from lightning_robust_cp.callback._capture.containers import Keys, tensors_in
from lightning_robust_cp.callback._capture.layers import (
    FAST_PATH_TYPES,
    HEAD_TYPES,
    ROOT,
    hook_module,
    is_layer,
    wrap_method,
)
from lightning_robust_cp.callback._capture.lineage import Call, Lineage, Node, Operation, Traced, map_operands
from lightning_robust_cp.callback._capture.losses import Arguments, Compares, LossCall
from lightning_robust_cp.callback._capture.operations import (
    ESCAPING,
    PRODUCTS,
    Args,
    Function,
    Kwargs,
    TorchFunction,
    describe_function,
)
from lightning_robust_cp.callback._capture.scope import Scope

_SYMMETRIC = (Compares.VALUES, Compares.UNKNOWN)


class Trace(TorchFunctionMode):
    """The record of one batch. All callbacks of a model share it, since watchers must unwind in reverse order.

    Attributes:
        calls: The calls of modules, in the order in which they began.
        losses: The calls of losses and metrics.
        entries: The tensors of the batch, as they were before the step.
        error: What went wrong in keeping the record. It never reaches the step.
    """

    def __init__(self, batch: object) -> None:
        super().__init__()
        self.calls: list[Call] = []
        self.losses: list[LossCall] = []
        self.entries: dict[Node, Traced] = {}
        self.error: Exception | None = None
        self._lineage = Lineage()
        self._stack = ExitStack()
        self._hooked: set[nn.Module] = set()
        self._entered: set[nn.Module] = set()
        self._tapped: set[nn.Module] = set()
        self._metrics: set[int] = set()
        self._seals: dict[nn.Module, Seal] = {}
        self._head_inputs: dict[nn.Module, list[Tensor]] = {}  # of the heads within sealed modules
        self._stance = EagerStance()
        self._open: list[Call] = []
        self._sealed_call: Call | None = None
        self._paused_by: list[object] = []
        self._has_compiled_steps = False
        self._looks_for_seals = False  # only a scope that is yet to be narrowed does
        self._is_listening = False
        self._has_left_stack = False
        with self._recording():
            for keys, tensor in tensors_in(batch, any_object=True):
                self._add_entry(keys, tensor)

    @property
    def nodes(self) -> list[Node]:
        return self._lineage.nodes

    @property
    def heads(self) -> list[Call]:
        """The layers whose outputs no further layer read."""
        return [call for call in self.calls if call.node is not None and call.module is not None and not call.is_read]

    def keep(self, tensor: Tensor) -> Traced:
        with torch._C.DisableTorchFunction():
            return self._lineage.keep(tensor)

    def _add_entry(self, keys: Keys, tensor: Tensor) -> None:
        traced = self._lineage.keep(tensor)
        traced.node.is_unseen = False
        traced.node.entries = frozenset([traced.node])
        traced.node.keys = keys
        self.entries[traced.node] = traced

    @contextmanager
    def _recording(self) -> Iterator[None]:
        try:
            with torch._C.DisableTorchFunction():
                yield
        except Exception as error:
            self.error = self.error or error

    # Starting and stopping

    def watch(self, scope: Scope) -> None:
        """Begin, or take in a further callback's scope."""
        if not self._is_listening:
            self._prepare_compiled_code(scope)
            self.__enter__()
            self._is_listening = True
            if hasattr(type(scope.model), "log"):  # its many small operations are not worth tracing
                wrap_method(
                    self._stack, scope.model, "log", lambda *_: self._pause(scope), lambda _: self._resume(scope)
                )
        # A module stays sealed only if every callback can do without looking in.
        self._seals = {
            module: seal._replace(aliases=tuple({*seal.aliases, *scope.seals[module].aliases}))
            for module, seal in self._seals.items()
            if module in scope.seals
        }
        self._looks_for_seals |= not scope.is_narrow
        self._entered |= scope.entered
        self._tapped |= scope.tapped
        for module, name in scope.hooked.items():
            if module not in self._hooked and not isinstance(module, Metric):
                self._hooked.add(module)
                hook_module(self._stack, name, module, partial(self._enter, name, module), self._leave)
        for metric in scope.metrics:
            if id(metric) not in self._metrics:
                self._metrics.add(id(metric))
                self._hook_metric(metric)

    def _prepare_compiled_code(self, scope: Scope) -> None:
        """Make it run eagerly, except within the sealed modules."""
        self._stance.take()
        self._stack.callback(self._stance.leave)
        self._seals = dict(scope.seals)
        compiler = step_compiler(scope.model)
        self._has_compiled_steps = compiler is not None
        for module, seal in scope.seals.items():
            for head in seal.heads:
                self._head_inputs[head.module] = record_inputs(self._stack, head.module)
            if compiler is not None:
                compile_forward(self._stack, module, compiler)

    def close(self) -> None:
        if self._is_listening and not self._has_left_stack:
            self.__exit__(None, None, None)
        self._is_listening = False
        self._stack.close()

    def __del__(self) -> None:
        # Calls and nodes refer to each other. Left to the garbage collector, they would keep tensors alive for long.
        for call in self.calls:
            call.node = call.input = None
            call.outputs = {}
            call.output_nodes = {}
        for entry in self.entries:
            entry.entries = frozenset()

    def _pause(self, reason: object) -> None:
        """Leave torch's stack of modes, which costs time and turns off the fused kernels of `torch.nn`."""
        if not self._paused_by and torch.overrides._get_current_function_mode() is self:
            self.__exit__(None, None, None)
            self._has_left_stack = True
        self._paused_by.append(reason)

    def _resume(self, reason: object) -> None:
        if self._paused_by and self._paused_by[-1] is reason:
            self._paused_by.pop()
            if not self._paused_by and self._has_left_stack:
                self.__enter__()
                self._has_left_stack = False

    # Modules

    def _enter(self, name: str, module: nn.Module, args: Args, kwargs: Kwargs) -> None:
        call = Call(name, module, tuple(self._open))
        self._open.append(call)
        if self._paused_by:
            return
        self.calls.append(call)
        is_skipped = module not in self._entered
        is_sealed = module in self._seals
        with self._recording():
            if self._looks_for_seals:
                call.is_compiled = is_compiled(call, self._has_compiled_steps)
                call.is_in_subgraph = call.is_in_compiled_code and isinstance(module, HEAD_TYPES) and is_in_subgraph()
            if is_skipped or is_sealed or is_layer(module):
                self._read_inputs(call, [tensor for _, tensor in tensors_in((args, kwargs))])
            elif losses.is_own_loss(module):
                self._add_loss(losses.module_arguments(module, args, kwargs))
        # A user's own layer stays in view, because it may call a loss.
        is_builtin = isinstance(module, HEAD_TYPES + FAST_PATH_TYPES) or type(module).__module__.startswith("torch.nn")
        if is_skipped or is_sealed or (is_builtin and is_layer(module)):
            self._pause(call)
        if is_sealed:
            self._sealed_call = call
            self._stance.leave()

    def _unseal(self, call: Call, output: object) -> None:
        """Enter the calls that a sealed module has made, as if they ran now."""
        assert call.module is not None
        seal = self._seals[call.module]
        self._sealed_call = None
        self._stance.take()
        self._resume(call)
        with self._recording():
            tensors = dict(tensors_in(output))
            if any(len(self._head_inputs[head.module]) != 1 or head.keys not in tensors for head in seal.heads):
                raise RuntimeError(f"the compiled '{call.name}' did not run its last layer as in the first batch")
            for name, alias in seal.aliases:
                self._enter(name, alias, (), {})
            for head in seal.heads:
                self._enter(head.name, head.module, (self._head_inputs[head.module].pop(),), {})
                self._leave(tensors[head.keys])
            for _ in seal.aliases:
                self._leave(output)

    def _read_inputs(self, call: Call, inputs: list[Tensor]) -> None:
        for tensor in inputs:
            for earlier in self._lineage.node_of(tensor).layers:
                earlier.is_read = True
                earlier.input = None
                if earlier.module not in self._tapped:
                    earlier.outputs = {}
        is_head = isinstance(call.module, HEAD_TYPES) and call.module in self._entered
        if inputs and (is_head or call.module in self._tapped):
            call.input = self._lineage.keep(inputs[0])

    def _leave(self, output: object) -> None:
        if not self._open:  # a hook that ran before ours has raised
            return
        if self._open[-1] is self._sealed_call:
            self._unseal(self._open[-1], output)
        call = self._open.pop()
        assert call.module is not None
        self._resume(call)
        if self._paused_by and call.module not in self._tapped:
            return
        with self._recording():
            tensors = dict(tensors_in(output))
            is_source = call.module not in self._entered or is_layer(call.module)
            if is_source:
                self._adopt_bare_input(call, output)
                self._start_trails(call, list(tensors.values()))
            if self._may_be_output(call):
                call.outputs = {keys: self._lineage.keep(tensor) for keys, tensor in tensors.items()}
            if self._looks_for_seals and call.is_in_compiled_code:
                call.output_nodes = {keys: self._lineage.node_of(tensor) for keys, tensor in tensors.items()}
            if self._paused_by:
                call.is_read = True  # unseen, by the rest of the module around it
                self.calls.append(call)

    def _may_be_output(self, call: Call) -> bool:
        """Whether a reading may need the call's output. Keeping others would cost a copy at each write in place."""
        # timm's models have `get_classifier`, and may average several heads.
        is_candidate = not call.around or isinstance(call.module, HEAD_TYPES) or hasattr(call.module, "get_classifier")
        return call.module in self._tapped or (is_candidate and call.module in self._entered)

    def _adopt_bare_input(self, call: Call, output: object) -> None:
        """A library's own linear layer is a product with its weights, and has that product's input."""
        if call.input is None and isinstance(output, Tensor):
            node = self._lineage.node_of(output)
            for inner in node.layers:
                if inner.module is None and inner.node is node:
                    call.input = inner.input

    def _start_trails(self, call: Call, outputs: list[Tensor]) -> None:
        for tensor in outputs:
            # What a module only passes on, such as the targets, is not made by it.
            if tensor.is_floating_point() and self._lineage.node_of(tensor).keys is None:
                node = self._lineage.add_root(tensor, layers=frozenset([call]))
                call.node = call.node or node

    # Losses and metrics

    def _hook_metric(self, metric: Metric) -> None:
        is_known = losses.is_known_metric(metric)

        def before(args: Args, kwargs: Kwargs) -> None:
            if not self._paused_by:
                with self._recording():
                    self._add_loss(losses.module_arguments(metric, args, kwargs))
            if is_known:
                self._pause(metric)

        def after(_: object) -> None:
            if is_known:
                self._resume(metric)

        # `forward` calls `update`, and then computes a value that is not worth tracing.
        for method in ("update", "forward") if is_known else ("update",):
            wrap_method(self._stack, metric, method, before, after)

    def _add_loss(self, arguments: Arguments | None) -> LossCall | None:
        if arguments is None or not isinstance(arguments.preds, Tensor) or not isinstance(arguments.target, Tensor):
            return None
        preds = self._lineage.keep(arguments.preds)
        target = self._lineage.keep(arguments.target)
        if arguments.compares in _SYMMETRIC and target.node.layers and not preds.node.layers:
            preds, target = target, preds
        if arguments.is_log_rate:
            rate = arguments.preds.exp()
            function = describe_function(torch.exp)
            self._lineage.add(self._operation(function, torch.exp, (arguments.preds,), {}), [rate], None)
            preds = self._lineage.keep(rate)
        weight = self._lineage.keep(arguments.weight) if isinstance(arguments.weight, Tensor) else None
        loss = LossCall(
            arguments.name,
            arguments.compares,
            arguments.authority,
            preds,
            target,
            arguments.ignore_index,
            weight,
            tuple(self._open),
        )
        self.losses.append(loss)
        return loss

    # Tensor operations

    def _operation(self, function: Function, func: TorchFunction, args: Args, kwargs: Kwargs) -> Operation:
        operands: list[Traced] = []

        def trace_operand(tensor: Tensor) -> Traced:
            operands.append(self._lineage.operand(tensor, function))
            return operands[-1]

        traced_args = map_operands(tuple(args), Tensor, trace_operand)
        traced_kwargs = map_operands({key: kwargs[key] for key in kwargs if key != "out"}, Tensor, trace_operand)
        inputs = [] if function.makes_constant else operands
        return Operation(
            function.name, function.effect, func, traced_args, traced_kwargs, inputs, [], tuple(self._open)
        )

    def __torch_function__(
        self, func: TorchFunction, types: object, args: Args = (), kwargs: Kwargs | None = None
    ) -> object:
        kwargs = kwargs or {}
        if self._paused_by:
            return func(*args, **kwargs)
        function = describe_function(func)
        overwritten = args[0] if args and (function.in_place or kwargs.get("inplace")) else kwargs.get("out")
        operation = None
        if isinstance(overwritten, Tensor):
            with self._recording():
                operation = self._operation(function, func, args, kwargs)
                self._lineage.protect(overwritten)
        elif function.name in ESCAPING:
            with self._recording():
                self._lineage.protect(args[0])

        result = func(*args, **kwargs)

        if operation is not None and isinstance(overwritten, Tensor):
            with self._recording():
                self._lineage.add(operation, [overwritten], overwritten)
        elif results := _tensors_of(result):
            with self._recording():
                self._record(function, func, args, kwargs, results)
        return result

    def _record(
        self,
        function: Function,
        func: TorchFunction,
        args: Args,
        kwargs: Kwargs,
        results: list[Tensor],
    ) -> None:
        operation = self._operation(function, func, args, kwargs)
        nodes = [operand.node for operand in operation.inputs]
        if not nodes and function.name in ("tensor", "as_tensor", "asarray"):
            return  # made from numpy or a list, which may hold anything
        has_weight = any(node.is_weight for node in nodes)
        if has_weight and not self._open:
            for node in nodes:
                for call in node.layers if len(node.shape) > 1 else ():
                    call.is_reweighted = True
        if has_weight and function.name in PRODUCTS and not all(node.is_weight for node in nodes):
            self._add_bare_layer([tensor for _, tensor in tensors_in((args, kwargs))], results)
            return
        loss = self._add_loss(losses.loss_arguments(function.name, args, kwargs))
        self._lineage.add(operation, results, None)
        if loss is not None:
            loss.result = self._lineage.node_of(results[0])

    def _add_bare_layer(self, operands: list[Tensor], results: list[Tensor]) -> None:
        """Weights that are applied without a module: a tied or cosine head, or a teacher kept outside the model."""
        call = Call(self._open[-1].name if self._open else ROOT, None, tuple(self._open))
        self.calls.append(call)
        features = [tensor for tensor in operands if not self._lineage.node_of(tensor).is_weight]
        # The modules before it stay heads, so that the model's own output is questioned rather than missed.
        for earlier in self._lineage.node_of(features[0]).layers:
            if earlier.module is None:
                earlier.is_read = True
                earlier.input = None
        call.input = self._lineage.keep(features[0])
        self._start_trails(call, results)


def _tensors_of(result: object) -> list[Tensor]:
    if isinstance(result, Tensor):
        return [result]
    if isinstance(result, tuple | list) and result and isinstance(result[0], Tensor):
        return [part for part in result if isinstance(part, Tensor)]
    return []


_ACTIVE: WeakKeyDictionary[nn.Module, Trace] = WeakKeyDictionary()


def start_trace(model: nn.Module, batch: object, scope: Scope) -> Trace:
    """The trace of the batch that is about to run."""
    if model not in _ACTIVE:
        _ACTIVE[model] = Trace(batch)
    _ACTIVE[model].watch(scope)
    return _ACTIVE[model]


def stop_trace(model: nn.Module) -> None:
    """Remove every hook. The first callback to finish a batch does that for all."""
    if model in _ACTIVE:
        _ACTIVE.pop(model).close()
