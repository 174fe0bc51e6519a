"""TRL's own trainers, on a tiny model, each held against the trainer without anything of ours."""

import json
import warnings
from functools import partial
from pathlib import Path

import pytest
import torch

import torch_moo
from tests.integrations.test_loss_code import QUIET, language_model, transformers
from tests.integrations.test_other_trainers import LINES, tokenizer
from tests.optim.cases import assert_same
from torch_moo.integrations import RewardLimits, TrainerMixin

trl, datasets = pytest.importorskip("trl"), pytest.importorskip("datasets")
pytestmark = pytest.mark.filterwarnings("ignore")

COMMON = QUIET | {"bf16": False, "gradient_checkpointing": False, "logging_steps": 1}
SGD = {"optim": "sgd", "learning_rate": 0.1, "max_grad_norm": 0, "max_steps": 3}
STORED = Path(__file__).parents[1] / "fixtures" / "reward_limits_v1.json"


@pytest.fixture(scope="module")
def dense(tmp_path_factory):
    """TRL loads the reference model from the policy's folder."""
    language_model().save_pretrained(folder := tmp_path_factory.mktemp("dense"))
    return str(folder)


@pytest.fixture(scope="module")
def experts(tmp_path_factory):
    torch.manual_seed(0)
    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 1, "vocab_size": 12}
    heads = {"num_attention_heads": 2, "num_key_value_heads": 2, "num_local_experts": 4}
    config = transformers.MixtralConfig(router_aux_loss_coef=1.0, **sizes, **heads)
    folder = tmp_path_factory.mktemp("experts")
    transformers.MixtralForCausalLM(config).save_pretrained(folder)
    return str(folder)


def share_of_e(completions, **_):
    return [text.count("e") / 4 for text in completions]


def has_b(completions, **_):
    return [float("b" in text) for text in completions]


def prompts(text):
    return datasets.Dataset.from_dict({"prompt": [text] * 64})


def grpo(kind, model, folder, settings, **options):
    sizes = {"per_device_train_batch_size": 8, "num_generations": 8, "max_completion_length": 4}
    config = trl.GRPOConfig(folder, **COMMON | sizes | settings)
    rewards, rows = [share_of_e, has_b], prompts("c d")
    trainer = kind(model, rewards, config, rows, processing_class=tokenizer(), **options)
    trainer.remove_callback(transformers.PrinterCallback)
    return trainer


def history(trainer, key):
    return torch.tensor([log[key] for log in trainer.state.log_history if key in log])


def with_constant(base):
    """The added term is 0.1 on every batch, and has no effect on the gradient."""

    class Trainer(TrainerMixin, base):
        def compute_loss(self, model, inputs, **options):
            own = super().compute_loss(model, inputs, **options)
            return {"own": own, "added": 0.1 + 0 * own}

    return partial(Trainer, wrap=torch_moo.WeightedSum)


def assert_trains_alike(ours, theirs):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*one loss")
        for trainer in (ours, theirs):
            transformers.set_seed(0)
            trainer.train()
    assert_same(ours.model, theirs.model, 1e-5)


@pytest.mark.parametrize("loss_type", ["dapo", "grpo"])
def test_accumulation_keeps_the_unit_of_every_term_under_grpo(loss_type, dense, tmp_path):
    settings = SGD | {"gradient_accumulation_steps": 4, "loss_type": loss_type, "beta": 0.1}
    kinds = with_constant(trl.GRPOTrainer), trl.GRPOTrainer
    ours, theirs = (grpo(kind, dense, tmp_path, settings) for kind in kinds)
    assert_trains_alike(ours, theirs)
    assert ours.loss_summary().recent["added"] == pytest.approx(0.1)


def test_the_routers_loss_of_sft_is_divided_once(experts, tmp_path):
    sizes = {"gradient_accumulation_steps": 4, "per_device_train_batch_size": 1}
    rows = {"train_dataset": datasets.Dataset.from_dict({"text": LINES})}
    ours, theirs = (
        kind(
            experts,
            trl.SFTConfig(tmp_path, **COMMON, **SGD, **sizes),
            processing_class=tokenizer(),
            **rows,
        )
        for kind in (with_constant(trl.SFTTrainer), trl.SFTTrainer)
    )
    assert_trains_alike(ours, theirs)
    assert history(theirs, "aux_loss").min() > 1
    assert ours.loss_summary().recent["added"] == pytest.approx(0.1)


def dpo(kind, model, folder, settings=(), **options):
    terms = {"loss_type": ["sigmoid", "sft"], "loss_weights": [2.0, 0.5]}
    settings = COMMON | SGD | terms | {"per_device_train_batch_size": 2} | dict(settings)
    rows = datasets.Dataset.from_list(
        [{"prompt": "a b", "chosen": f" {line}", "rejected": " h h"} for line in LINES]
    )
    config = trl.DPOConfig(folder, **settings)
    data = {"train_dataset": rows, "eval_dataset": rows, "processing_class": tokenizer()}
    return kind(model, args=config, **data, **options)


class Preferences(TrainerMixin, trl.DPOTrainer):
    pass


@pytest.mark.parametrize("model", ["dense", "experts"])
def test_dpos_terms_come_apart_in_one_forward_pass(model, request, tmp_path):
    model, passes = request.getfixturevalue(model), []
    settings = {"gradient_accumulation_steps": 2}
    wrap = partial(torch_moo.WeightedSum, weights={"sigmoid": 1, "sft": 3})
    ours = dpo(Preferences, model, tmp_path, settings, wrap=wrap)
    theirs = dpo(trl.DPOTrainer, model, tmp_path, settings | {"loss_weights": [2.0, 1.5]})
    ours.model.register_forward_pre_hook(lambda *_: passes.append(1))
    assert_trains_alike(ours, theirs)
    assert len(passes) == 3 * 2
    assert ours.evaluate().keys() >= {"eval_loss/sigmoid", "eval_loss/sft"}


def test_dpo_meets_a_limit_on_its_sft_term_and_skips_no_step(dense, tmp_path):
    settings = {"optim": "adamw_torch", "learning_rate": 0.03, "max_steps": 80}
    settings |= {"loss_weights": [1.0, 1.0], "per_device_train_batch_size": 8}
    found = []
    for limit in (1.5, 100):
        wrap = partial(torch_moo.Balanced, limits={"sft": limit})
        (trainer := dpo(Preferences, dense, tmp_path, settings, wrap=wrap)).train()
        found.append(trainer.loss_summary())
    assert found[0].recent["sft"] < 1.1 * 1.5 < found[1].recent["sft"]
    assert found[0].recent["sigmoid"] < found[0].first["sigmoid"] / 1.2
    assert not found[0].skipped


def test_a_goal_under_grpo_gets_held_out_prompts_and_stays_out_of_the_logs(dense, tmp_path):
    seen = set()

    class Trainer(TrainerMixin, trl.GRPOTrainer):
        def compute_loss(self, model, inputs, **options):
            prompt = self.processing_class.decode(inputs["prompt_ids"][0])
            seen.add((prompt, self.model.training))
            size = model(inputs["completion_ids"]).logits.square().mean()
            return {"policy": super().compute_loss(model, inputs, **options), "size": size}

    def is_held_out(prompts, **_):
        return [float("h" in prompt) for prompt in prompts]

    options = {"eval_dataset": prompts("h h"), "wrap": torch_moo.Balanced, "goal": "size"}
    trainer = grpo(
        Trainer, dense, tmp_path, {"max_steps": 16, "steps_per_generation": 2}, **options
    )
    trainer.reward_funcs[1] = is_held_out
    trainer.train()
    assert seen == {("c d", True), ("h h", False)}
    assert history(trainer, "rewards/has_b/mean").tolist() == [0] * 8
    assert not trainer._metrics["eval"]
    assert not trainer.loss_summary().skipped


def limited(model, folder, settings=(), **bounds):
    steps = {"max_steps": 200, "learning_rate": 0.01, "per_device_train_batch_size": 32}
    trainer = grpo(trl.GRPOTrainer, model, folder, steps | {"beta": 0.02} | dict(settings))
    if bounds:
        trainer.add_callback(RewardLimits(trainer, **bounds))
    return trainer


def last(trainer, key):
    return history(trainer, key)[-30:].mean().item()


def test_the_kl_ends_at_its_limit(dense, tmp_path):
    (trainer := limited(dense, tmp_path, {"beta": 0.1}, max_kl=0.3)).train()
    assert last(trainer, "kl") == pytest.approx(0.3, rel=0.2)  # over 30 noisy steps


def test_a_floor_holds_where_the_first_weight_would_lose_that_reward(dense, tmp_path):
    settings = {"reward_weights": [1, 0.1]}
    plain = limited(dense, tmp_path, settings | {"max_steps": 60})
    ours = limited(dense, tmp_path, settings, min_rewards={"has_b": 0.8})
    for trainer in (plain, ours):
        trainer.train()
    assert last(plain, "rewards/has_b/mean") < 0.6
    assert last(ours, "rewards/has_b/mean") > 0.9 * 0.8
    assert last(ours, "rewards/share_of_e/mean") > 0.5  # At most 0.8 can be had.


BOUNDS = {"max_kl": 0.001, "min_rewards": {"has_b": 0.9}}
SAVING = {"max_steps": 8, "save_strategy": "steps", "save_steps": 4}


def test_the_weights_resume_from_a_checkpoint_whatever_the_logging_interval(dense, tmp_path):
    settings = SAVING | {"gradient_accumulation_steps": 2, "per_device_train_batch_size": 8}
    (whole := limited(dense, tmp_path, settings, **BOUNDS)).train()
    resumed = limited(dense, tmp_path, settings | {"logging_steps": 3}, **BOUNDS)
    resumed.train(str(tmp_path / "checkpoint-4"))
    assert resumed.beta == pytest.approx(whole.beta) and whole.beta > 0.04
    assert resumed.reward_weights.tolist() == pytest.approx(whole.reward_weights.tolist())
    assert whole.reward_weights[0] == 1 != whole.reward_weights[1]


def test_a_floor_is_phased_in_only_if_the_first_step_misses_it(dense, tmp_path):
    def weight_after_ten_steps(rewards):
        callback, state = (
            RewardLimits(trainer, min_rewards={"has_b": 0.9}),
            transformers.TrainerState(max_steps=100),
        )
        callback.on_train_begin(trainer.args, state)
        for reward in rewards:
            callback.on_step_begin()
            trainer._metrics["train"]["rewards/has_b/mean"].append(reward)
            state.global_step += 1
            callback.on_step_end(trainer.args, state)
        weight, trainer.reward_weights[1] = trainer.reward_weights[1].item(), 1
        return weight

    trainer = limited(dense, tmp_path)
    assert weight_after_ten_steps([0.1] + [0.5] * 9) < 1 < weight_after_ten_steps([1.0] + [0.5] * 9)


def test_version_1_of_the_state_loads_and_a_later_one_is_refused(dense, tmp_path):
    trainer = limited(dense, tmp_path)
    callback, stored = RewardLimits(trainer, **BOUNDS), json.loads(STORED.read_text())
    trainer.state.stateful_callbacks = stored
    callback.on_train_begin(trainer.args, trainer.state)
    callback.on_step_begin()
    assert [trainer.beta, *trainer.reward_weights.tolist()] == pytest.approx([0.02 * 3, 1, 0.5])
    stored["torch_moo.RewardLimits"]["format"] = 2
    with pytest.raises(torch_moo.InputError, match="Upgrade torch_moo"):
        callback.on_train_begin(trainer.args, trainer.state)


def test_bounds_that_cannot_work_are_refused(dense, tmp_path):
    trainer = limited(dense, tmp_path, {"beta": 0.0})
    for bounds, words in [
        ({"max_kl": 0.1}, "try beta="),
        ({"min_rewards": {"has_c": 0.5}}, "Did you mean 'has_b'"),
        ({}, "nothing to bound"),
    ]:
        with pytest.raises(torch_moo.InputError, match=words):
            RewardLimits(trainer, **bounds)
