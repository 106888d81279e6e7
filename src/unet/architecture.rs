//! The numbers that define a network, and the blocks and tensors that follow from them.

use serde::{Deserialize, Serialize};

use crate::plan::Resample;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Architecture {
    pub in_channels: usize,
    pub out_channels: usize,
    pub channels: usize,
    pub multipliers: Vec<usize>,
    pub res_blocks: usize,
    pub attention_strides: Vec<usize>,
}

/// The network between its first and last convolutions, in order.
pub enum Block {
    Residual {
        name: String,
        inputs: usize,
        outputs: usize,
        resample: Resample,
    },
    Attention {
        name: String,
        width: usize,
    },
    /// Puts the current activation on the stack.
    Push,
    /// The next block also reads the top of the stack.
    Pop,
}

impl Architecture {
    /// The network of every published I2SB checkpoint.
    pub fn adm256() -> Self {
        Self {
            in_channels: 3,
            out_channels: 3,
            channels: 256,
            multipliers: vec![1, 1, 2, 2, 4, 4],
            res_blocks: 2,
            attention_strides: vec![8, 16, 32],
        }
    }
    /// Each side of the input must be a multiple of this.
    pub fn size_multiple(&self) -> usize {
        1 << (self.multipliers.len() - 1)
    }

    pub(super) fn blocks(&self) -> Vec<Block> {
        let residual = |stage: &str, index: usize, inputs, outputs, resample| Block::Residual {
            name: format!("{stage}.{index}"),
            inputs,
            outputs,
            resample,
        };
        let attention = |stage: &str, width| Block::Attention { name: format!("{stage}.1"), width };
        let has_attention = |level: usize| self.attention_strides.contains(&(1 << level));
        let levels =
            self.multipliers.iter().map(|multiplier| multiplier * self.channels).enumerate();

        let mut width = self.channels;
        let (mut blocks, mut stack) = (vec![Block::Push], vec![width]);
        for (level, outputs) in levels.clone() {
            let is_lowest = level + 1 == self.multipliers.len();
            for index in 0..self.res_blocks + usize::from(!is_lowest) {
                let stage = format!("input_blocks.{}", stack.len());
                let resample =
                    if index < self.res_blocks { Resample::Keep } else { Resample::Down };
                blocks.push(residual(&stage, 0, width, outputs, resample));
                if resample == Resample::Keep && has_attention(level) {
                    blocks.push(attention(&stage, outputs));
                }
                width = outputs;
                blocks.push(Block::Push);
                stack.push(width);
            }
        }

        let middle = |index| residual("middle_block", index, width, width, Resample::Keep);
        blocks.extend([middle(0), attention("middle_block", width), middle(2)]);

        let mut popped = stack.into_iter().rev().enumerate();
        for (level, outputs) in levels.rev() {
            for (index, (number, skip)) in popped.by_ref().take(self.res_blocks + 1).enumerate() {
                let stage = format!("output_blocks.{number}");
                blocks.extend([
                    Block::Pop,
                    residual(&stage, 0, width + skip, outputs, Resample::Keep),
                ]);
                width = outputs;
                if has_attention(level) {
                    blocks.push(attention(&stage, width));
                }
                if level > 0 && index == self.res_blocks {
                    let next_free = 1 + usize::from(has_attention(level));
                    blocks.push(residual(&stage, next_free, width, width, Resample::Up));
                }
            }
        }
        blocks
    }

    /// Every tensor's name and shape, in parameter order.
    pub fn tensors(&self) -> Vec<(String, Vec<usize>)> {
        let mut tensors = Vec::new();
        let mut layer = |name: &str, part: &str, shape: &[usize]| {
            tensors.push((format!("{name}.{part}.weight"), shape.to_vec()));
            tensors.push((format!("{name}.{part}.bias"), vec![shape[0]]));
        };
        let time_width = 4 * self.channels;
        layer("time_embed", "0", &[time_width, self.channels]);
        layer("time_embed", "2", &[time_width, time_width]);
        layer("input_blocks.0", "0", &[self.channels, self.in_channels, 3, 3]);
        for block in self.blocks() {
            match block {
                Block::Residual { name, inputs, outputs, .. } => {
                    layer(&name, "in_layers.0", &[inputs]);
                    layer(&name, "in_layers.2", &[outputs, inputs, 3, 3]);
                    layer(&name, "emb_layers.1", &[2 * outputs, time_width]);
                    layer(&name, "out_layers.0", &[outputs]);
                    layer(&name, "out_layers.3", &[outputs, outputs, 3, 3]);
                    if inputs != outputs {
                        layer(&name, "skip_connection", &[outputs, inputs, 1, 1]);
                    }
                }
                Block::Attention { name, width } => {
                    layer(&name, "norm", &[width]);
                    layer(&name, "qkv", &[3 * width, width, 1]);
                    layer(&name, "proj_out", &[width, width, 1]);
                }
                Block::Push | Block::Pop => {}
            }
        }
        let width = self.channels * self.multipliers[0];
        layer("out", "0", &[width]);
        layer("out", "2", &[self.out_channels, width, 3, 3]);
        tensors
    }
}
