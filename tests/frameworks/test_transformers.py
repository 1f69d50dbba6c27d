"""CBOTrainer is held to a plain loop over the same batches."""

import copy
import math
from types import SimpleNamespace

import peft
import pytest
import torch
import torch.nn.functional as F
import transformers as hf
from framework_helpers import (
    SWARM,
    Net,
    arguments,
    assert_same_run,
    mean_loss,
    plain_loop,
    rows,
    stacked,
    twins,
)
from helpers import flat

from torch_cbo import CBO
from torch_cbo.transformers import CBOTrainer

pytestmark = pytest.mark.usefixtures("fresh_state")


def make(model, data=None, cls=CBOTrainer, swarm=SWARM, args=None, **options):
    if "optimizers" not in options and swarm is not None:
        options["optimizer_cls_and_kwargs"] = CBO, swarm
    return cls(model, arguments(**args or {}), train_dataset=data or rows(), **options)


def trained(*args, **options):
    trainer = make(*args, **options)
    trainer.train()
    return trainer


def cbo(trainer):
    return trainer.optimizer.optimizer


def logged(trainer, key="loss"):
    return [entry[key] for entry in trainer.state.log_history if key in entry]


def texts(count=10):
    """Of different lengths, so that a mean over tokens is not a mean over batches."""
    ids = torch.randint(1, 12, (count, 6), generator=torch.Generator().manual_seed(1))
    masks = torch.arange(6) < 2 + torch.arange(count)[:, None] % 5
    return [
        {"input_ids": row * mask, "attention_mask": mask.long(), "labels": row.masked_fill(~mask, -100)}
        for row, mask in zip(ids, masks, strict=True)
    ]


def llama():
    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2}
    return hf.LlamaForCausalLM(hf.LlamaConfig(vocab_size=12, attention_dropout=0.1, **sizes))


def token_loss(model, group):
    total = 0
    for batch in group:
        logits = model(batch["input_ids"], attention_mask=batch["attention_mask"], use_cache=False).logits
        total = total + F.cross_entropy(logits[:, :-1].mT, batch["labels"][:, 1:], reduction="sum")
    return total / sum((batch["labels"][:, 1:] != -100).sum() for batch in group)


class Reseed(hf.TrainerCallback):
    """The loader draws from torch's generator too, so the two runs' dropout is lined up at each step."""

    def on_step_begin(self, args, state, control, **_):
        torch.manual_seed(state.global_step)


@pytest.mark.parametrize("accumulate", [1, 2, 3])
def test_every_micro_batch_counts_with_dropout_batch_norm_and_a_short_last_group(accumulate):
    model, twin = twins(lambda: Net(noisy=True))
    args = {"gradient_accumulation_steps": accumulate, "num_train_epochs": 2}
    trainer = make(model, args=args, callbacks=[Reseed()])
    result = trainer.train()
    optimizer = CBO(twin.parameters(), **SWARM)
    losses = plain_loop(twin, optimizer, mean_loss, stacked(rows()), accumulate, epochs=2)
    assert_same_run(cbo(trainer), optimizer)
    torch.testing.assert_close(model.state_dict(), twin.state_dict())
    assert logged(trainer) == pytest.approx(losses) and logged(trainer, "grad_norm") == []
    assert result.training_loss == pytest.approx(sum(losses) / len(losses))


def test_by_default_it_is_cbo_with_no_lr_under_the_trainers_schedule():
    model, twin = twins()
    trainer = trained(model, swarm=None, args={"lr_scheduler_type": "linear", "warmup_steps": 2, "seed": 7})
    optimizer = CBO(twin.parameters(), seed=7)
    schedule = hf.get_linear_schedule_with_warmup(optimizer, 2, 5)
    plain_loop(twin, optimizer, mean_loss, stacked(rows()), scheduler=schedule)
    assert_same_run(cbo(trainer), optimizer)
    factors = [rate / optimizer.defaults["lr"] for rate in logged(trainer, "learning_rate")]
    assert factors == pytest.approx([0, 1 / 2, 1, 2 / 3, 1 / 3])


@pytest.mark.parametrize(
    ("args", "given", "lr"),
    [
        ({"learning_rate": 0.3}, {}, 0.3),
        ({"learning_rate": 2e-5}, {"lr": 0.2}, 0.2),
        ({}, {"lr": None}, None),
    ],
)
def test_an_explicit_learning_rate_is_used_unless_the_optimizer_has_its_own(args, given, lr):
    model, twin = twins()
    trainer = trained(model, swarm={**SWARM, **given}, args=args)
    plain_loop(twin, optimizer := CBO(twin.parameters(), lr, **SWARM), mean_loss, stacked(rows()))
    assert_same_run(cbo(trainer), optimizer)


def test_a_learning_rate_that_suits_adam_is_left_out():
    with pytest.warns(UserWarning, match="leaves out learning_rate=2e-05"):
        optimizer = make(Net(), args={"learning_rate": 2e-5}).create_optimizer()
    assert optimizer.param_groups[0]["lr"] == 0.06 and optimizer.state_dict()["cbo"]["adapt"]


def test_weight_decay_spares_biases_unless_it_is_the_optimizers_own():
    def decays(**options):
        groups = make(Net(), args={"weight_decay": 0.1}, **options).create_optimizer().param_groups
        return {(param.dim(), group["weight_decay"]) for group in groups for param in group["params"]}

    assert decays() == {(2, 0.1), (1, 0)}
    assert decays(swarm={"weight_decay": 0.3}) == {(2, 0.3), (1, 0.3)}


def test_the_users_own_optimizer_and_scheduler_are_used_and_left_usable():
    def own(model):
        optimizer = CBO(model.parameters(), 0.4, rank=1, **SWARM)
        return optimizer, torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5)

    model, twin = twins()
    (optimizer, _), (reference, schedule) = pair, _ = own(model), own(twin)
    trainer = make(model, optimizers=pair)
    for _ in range(2):
        trainer.train()
    plain_loop(twin, reference, mean_loss, stacked(rows()), epochs=2, scheduler=schedule)
    assert_same_run(optimizer, reference)
    assert not optimizer._optimizer_step_pre_hooks and "training_step" not in vars(trainer)


def errors(logits, labels):
    """The rounded logits break ties between particles."""
    return (logits.argmax(1) != labels).sum() + (logits * 20).long().sum() / 1000


class ErrorTrainer(CBOTrainer):
    def compute_loss(self, model, inputs, return_outputs=False, num_items_in_batch=None):
        labels = inputs.pop("labels")
        loss = errors(model(**inputs)["logits"], labels) / len(labels)
        self.log({"calls": 1})
        return loss


def test_compute_loss_needs_no_gradient_and_logs_once_for_each_batch():
    def loss(model, group):
        return sum(errors(model(b["x"])["logits"], b["labels"]) / len(b["x"]) / len(group) for b in group)

    model, twin = twins()
    trainer = trained(model, cls=ErrorTrainer, args={"gradient_accumulation_steps": 2})
    losses = plain_loop(twin, optimizer := CBO(twin.parameters(), **SWARM), loss, stacked(rows()), 2)
    assert_same_run(cbo(trainer), optimizer)
    assert logged(trainer) == pytest.approx(losses) and len(logged(trainer, "calls")) == 5


def test_compute_loss_func_needs_no_gradient_and_is_given_the_whole_groups_count():
    def func(outputs, labels, num_items_in_batch):
        return errors(outputs["logits"], labels) / num_items_in_batch

    def loss(model, group):
        count = sum(len(batch["x"]) for batch in group)
        return sum(errors(model(batch["x"])["logits"], batch["labels"]) / count for batch in group)

    model, twin = twins()
    trainer = trained(model, args={"gradient_accumulation_steps": 3}, compute_loss_func=func)
    losses = plain_loop(twin, optimizer := CBO(twin.parameters(), **SWARM), loss, stacked(rows()), 3)
    assert_same_run(cbo(trainer), optimizer)
    assert logged(trainer) == pytest.approx(losses)


def test_all_that_a_training_step_would_differentiate_is_scored():
    class Penalised(CBOTrainer):
        def training_step(self, model, inputs, num_items_in_batch=None):
            self.accelerator.backward(model.layers[0].weight.abs().sum())
            return super().training_step(model, inputs, num_items_in_batch)

    def loss(model, group):
        return model.layers[0].weight.abs().sum() + mean_loss(model, group)

    model, twin = twins()
    trainer = trained(model, cls=Penalised)
    plain_loop(twin, optimizer := CBO(twin.parameters(), **SWARM), loss, stacked(rows()))
    assert_same_run(cbo(trainer), optimizer)
    assert max(logged(trainer)) < 3  # What training_step returned, with no penalty.


def test_a_loss_for_each_sample_works_without_accumulation():
    def func(outputs, labels, num_items_in_batch=None):
        return F.cross_entropy(outputs["logits"], labels, reduction="none")

    def loss(model, group):
        return func(model(group[0]["x"]), group[0]["labels"])

    model, twin = twins()
    swarm = {**SWARM, "per_sample": True}
    with pytest.raises(ValueError, match="gradient_accumulation_steps=1"):
        trained(model, swarm=swarm, args={"gradient_accumulation_steps": 2}, compute_loss_func=func)
    trainer, before = trained(model, swarm=swarm, compute_loss_func=func), flat(twin.parameters())
    losses = plain_loop(twin, CBO(twin.parameters(), **swarm), loss, stacked(rows()))
    assert logged(trainer) == pytest.approx(losses)
    torch.testing.assert_close(flat(model.parameters()), flat(twin.parameters()))
    assert not torch.equal(before, flat(twin.parameters()))


def lora():
    return peft.get_peft_model(llama(), peft.LoraConfig(r=2, target_modules=["v_proj"], lora_dropout=0.1))


@pytest.mark.parametrize("build", [llama, lora])
def test_a_language_model_is_scored_by_the_mean_over_all_tokens_and_resumes_exactly(build):
    model, twin = twins(build)
    fresh, swarm = copy.deepcopy(model), {**SWARM, "beta": 20.0}  # A fixed beta magnifies no rounding.
    args = {"gradient_accumulation_steps": 2, "save_strategy": "steps", "save_steps": 1}
    trainer = trained(model, texts(), swarm=swarm, args=args, callbacks=[Reseed()])
    optimizer = CBO([param for param in twin.parameters() if param.requires_grad], **swarm)
    losses = plain_loop(twin, optimizer, token_loss, stacked(texts()), 2)
    assert_same_run(cbo(trainer), optimizer)
    assert logged(trainer) == pytest.approx(losses)
    resumed = make(fresh, texts(), swarm=swarm, args=args, callbacks=[Reseed()])
    resumed.train("out/checkpoint-1")
    assert torch.equal(flat(fresh.parameters()), flat(model.parameters()))


@pytest.mark.parametrize("step", [2, 3])
def test_resuming_within_or_between_epochs_equals_an_unbroken_run(step):
    args = {"gradient_accumulation_steps": 2, "num_train_epochs": 2, "train_sampling_strategy": "random"}
    args |= {"save_strategy": "steps", "save_steps": step, "lr_scheduler_type": "cosine", "warmup_steps": 1}
    whole = trained(Net(noisy=True), args=args)
    resumed = make(Net(noisy=True), swarm={**SWARM, "seed": 99}, args=args)
    resumed.train(f"out/checkpoint-{step}")
    assert torch.equal(cbo(resumed).particles, cbo(whole).particles)
    assert logged(resumed) == logged(whole)


def test_callbacks_and_evaluation_see_the_weights_move_at_the_optimizers_step():
    class Watch(hf.TrainerCallback):
        def note(self, args, state, control, model, **_):
            seen.append(flat(model.parameters()))

        on_step_begin = on_substep_end = on_pre_optimizer_step = on_optimizer_step = on_step_end = note

    seen, model = [], Net()
    args = {"gradient_accumulation_steps": 2, "max_steps": 1, "eval_strategy": "steps", "eval_steps": 1}
    trainer = trained(model, args=args, eval_dataset=rows(4), callbacks=[Watch()])
    assert [torch.equal(weights, seen[0]) for weights in seen] == [True, True, True, False, False]
    assert torch.equal(seen[-1], cbo(trainer).consensus)
    assert logged(trainer, "eval_loss") == pytest.approx([model(**stacked(rows(4), 4)[0])["loss"].item()])


def test_a_group_that_a_callback_cuts_short_does_not_leak_into_the_next():
    class Cut(hf.TrainerCallback):
        def on_substep_end(self, args, state, control, **_):
            control.should_epoch_stop, self.done = not hasattr(self, "done"), True

    model, twin = twins()
    trainer = trained(
        model, args={"gradient_accumulation_steps": 2, "num_train_epochs": 2}, callbacks=[Cut()]
    )
    plain_loop(twin, optimizer := CBO(twin.parameters(), **SWARM), mean_loss, stacked(rows()), 2)
    assert_same_run(cbo(trainer), optimizer)


@pytest.mark.parametrize("filtered", [True, False])
def test_a_loss_that_is_not_finite_is_logged_as_the_trainer_would(filtered):
    model = Net()
    start = model.layers[0].weight.detach().clone()

    def func(outputs, labels, num_items_in_batch):
        loss = F.cross_entropy(outputs["logits"], labels)
        return torch.where((model.layers[0].weight == start).all(), math.inf, loss)

    trainer = trained(
        model, args={"max_steps": 1, "logging_nan_inf_filter": filtered}, compute_loss_func=func
    )
    assert logged(trainer) == [0 if filtered else math.inf] and cbo(trainer).diagnostics.best_loss < 9


def test_bf16_scores_under_autocast():
    def loss(model, group):
        with torch.autocast("cpu", torch.bfloat16):
            return mean_loss(model, group)

    model, twin = twins()
    trainer = trained(model, args={"bf16": True, "max_steps": 2})
    plain_loop(twin, optimizer := CBO(twin.parameters(), **SWARM), loss, stacked(rows())[:2])
    assert_same_run(cbo(trainer), optimizer)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("fp16", True, "Use bf16=True"),
        ("deepspeed", "config.json", "sharded"),
        ("fsdp", True, "sharded"),
        ("parallelism_config", SimpleNamespace(total_size=2, dp_replicate_size=1), "sharded"),
    ],
)
def test_what_cannot_work_is_refused(name, value, message):
    setattr(args := arguments(), name, value)
    with pytest.raises(ValueError, match=message):
        CBOTrainer(Net(), args)


def test_another_optimizer_and_a_frozen_model_are_refused():
    model = Net()
    with pytest.raises(TypeError, match="needs a CBO optimizer, got SGD"):
        trained(model, optimizers=(torch.optim.SGD(model.parameters()), None))
    with pytest.raises(TypeError, match="needs a CBO optimizer, got SGD"):
        trained(model, swarm=None, optimizer_cls_and_kwargs=(torch.optim.SGD, {}))
    with pytest.raises(ValueError, match="nothing to train"):
        trained(model.requires_grad_(False))


def test_a_plain_trainer_says_what_to_write():
    with pytest.raises(TypeError, match="from torch_cbo.transformers import CBOTrainer"):
        trained(Net(), cls=hf.Trainer)


def test_the_diagnostics_are_logged_beside_the_loss():
    trainer = trained(Net())
    assert logged(trainer, "cbo/step") == [1, 2, 3, 4, 5]
    assert logged(trainer, "cbo/spread")[-1] == cbo(trainer).diagnostics.spread


def test_trls_trainer_stays_batched_and_counts_each_token_once():
    import datasets
    import tokenizers
    import trl

    class Tuner(CBOTrainer, trl.SFTTrainer):
        pass

    words = tokenizers.Tokenizer(tokenizers.models.WordLevel({str(k): k for k in range(12)}, "0"))
    tokenizer = hf.PreTrainedTokenizerFast(tokenizer_object=words, eos_token="11", pad_token="0")
    data = datasets.Dataset.from_dict({"input_ids": torch.randint(1, 11, (8, 5)).tolist()})
    options = {"use_cpu": True, "bf16": False, "report_to": "none", "learning_rate": 5e-5}
    args = trl.SFTConfig("out", per_device_train_batch_size=4, num_train_epochs=1, logging_steps=1, **options)
    trainer = Tuner(
        llama(), args, None, data, processing_class=tokenizer, optimizer_cls_and_kwargs=(CBO, SWARM)
    )
    trainer.train()
    assert logged(trainer, "num_tokens") == [20, 40] and cbo(trainer).diagnostics.scoring == "batched"
