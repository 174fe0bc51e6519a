"""Trainers of other libraries, with a few lines of glue."""

import pytest
import torch

import torch_moo
from tests.integrations.test_loss_code import QUIET
from tests.optim.cases import assert_same
from torch_moo.integrations import TrainerMixin

pytestmark = pytest.mark.filterwarnings("ignore")
WORDS = ["<pad>", "<end>", *"abcdefgh"]
LINES = ["a b c", "b c d e f", "h g", "c d e", "e f g h", "a c e g", "b d", "g f e"]
STEPS = {"max_steps": 6, "learning_rate": 0.01, "per_device_train_batch_size": 2, **QUIET}


def tokenizer():
    import tokenizers
    import transformers

    words = tokenizers.Tokenizer(
        tokenizers.models.WordLevel({w: k for k, w in enumerate(WORDS)}, "<pad>")
    )
    words.pre_tokenizer = tokenizers.pre_tokenizers.WhitespaceSplit()
    return transformers.PreTrainedTokenizerFast(
        tokenizer_object=words, pad_token="<pad>", eos_token="<end>"
    )


def test_trl_trains_as_without_us_under_a_slack_limit(tmp_path):
    trl, datasets = pytest.importorskip("trl"), pytest.importorskip("datasets")
    from tests.integrations.test_loss_code import language_model

    class Trainer(TrainerMixin, trl.SFTTrainer):
        def compute_loss(self, model, inputs, **options):
            norm = sum(p.square().sum() for p in model.parameters())
            return {"text": super().compute_loss(model, inputs, **options), "norm": norm}

    def trained(kind, **options):
        settings = trl.SFTConfig(tmp_path, gradient_accumulation_steps=2, bf16=False, **STEPS)
        rows = datasets.Dataset.from_dict({"text": LINES})
        trainer = kind(
            language_model(), settings, train_dataset=rows, processing_class=tokenizer(), **options
        )
        trainer.train()
        return trainer

    ours = trained(Trainer, wrap=lambda adam: torch_moo.WeightedSum(adam, [1, 1e-30]))
    assert_same(ours.model, trained(trl.SFTTrainer).model, 1e-4)
    summary = trained(Trainer, wrap=torch_moo.Balanced).loss_summary()
    assert summary.shares == pytest.approx({"text": 0.5, "norm": 0.5}, abs=0.25)


def test_sentence_transformers_weighs_its_data_sets(tmp_path):
    library, datasets = (
        pytest.importorskip("sentence_transformers"),
        pytest.importorskip("datasets"),
    )
    from sentence_transformers.sentence_transformer import losses, modules

    class Trainer(TrainerMixin, library.SentenceTransformerTrainer):
        def compute_loss(self, model, inputs, **options):
            name = inputs["dataset_name"]
            return {name: super().compute_loss(model, inputs, **options)}

    torch.manual_seed(0)
    model = library.SentenceTransformer(
        modules=[modules.StaticEmbedding(tokenizer(), embedding_dim=8)]
    )
    pairs = {"first": LINES, "second": LINES[1:] + LINES[:1]}
    rows = {"pairs": pairs, "scores": pairs | {"score": [100.0] * 8}}
    trainer = Trainer(
        model,
        library.SentenceTransformerTrainingArguments(tmp_path, **STEPS | {"max_steps": 16}),
        train_dataset={name: datasets.Dataset.from_dict(each) for name, each in rows.items()},
        loss={
            "pairs": losses.MultipleNegativesRankingLoss(model),
            "scores": losses.CosineSimilarityLoss(model),
        },
        wrap=torch_moo.Balanced,
    )
    trainer.train()
    summary = trainer.loss_summary()
    assert summary.weights["pairs"] > 2 * summary.weights["scores"]
    assert -1 < summary.cosines["pairs"]["scores"] < 1
