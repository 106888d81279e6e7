//! A kernel that is ready to run.

use super::decoder::Decoder;
use super::symbols::{Preset, Symbols};
use super::{Instruction, decode};
use crate::error::{Code, Result};
use crate::ptx::{Body, Entry, Flow, Module, Slots, Statement};

pub struct Kernel {
    pub name: String,
    /// The PTX line of its `.entry`.
    pub line: u32,
    pub max_threads: Option<u32>,
    pub required_block: Option<[u32; 3]>,
    /// The offset and the size of each parameter.
    pub parameters: Vec<(usize, usize)>,
    pub static_shared_bytes: u32,
    pub tables: Vec<u8>,
    pub slots: u32,
    /// The slots to fill before a thread starts.
    pub presets: Vec<(Preset, u32)>,
    pub instructions: Vec<Instruction>,
}

impl Kernel {
    /// Fails on the first unknown instruction, whether or not a thread would reach it.
    pub fn decode(module: &Module, entry: &Entry) -> Result<Self> {
        let body = module.body(entry)?;
        let flow = Flow::new(&body)?;
        let mut symbols = Symbols::new(module, entry, &body, Slots::assign(&body, &flow));
        let instructions = (body.statements.iter().zip(flow.ranks()))
            .map(|(statement, rank)| {
                instruction(&body, statement, rank, &mut symbols).ok_or_else(|| {
                    let message = format!("unknown instruction or operand: `{}`", statement.opcode);
                    Code::InvalidPtx.violation(message).at_line(statement.line)
                })
            })
            .collect::<Result<_>>()?;

        let nans = symbols.slots.uninitialised.iter().map(|&slot| (Preset::Constant(!0), slot));
        Ok(Self {
            name: entry.name.clone(),
            line: entry.line,
            max_threads: entry.max_threads,
            required_block: entry.required_block,
            parameters: symbols.parameters,
            static_shared_bytes: symbols.static_shared_bytes,
            tables: symbols.tables,
            slots: symbols.slots.count,
            presets: nans.chain(symbols.presets).collect(),
            instructions,
        })
    }
}

fn instruction<'a>(
    body: &'a Body,
    statement: &'a Statement,
    rank: u32,
    symbols: &mut Symbols<'a>,
) -> Option<Instruction> {
    let mut decoder = Decoder::new(body, statement, symbols);
    let guard = decoder.guard()?;
    let action = decode(&mut decoder)?;
    decoder.is_finished().then_some(Instruction { line: statement.line, rank, guard, action })
}
