//! The control-flow graph, and the order in which divergent lanes run.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;

use super::body::Body;
use crate::error::Result;

pub(super) struct BasicBlock {
    pub statements: Range<usize>,
    pub successors: Vec<usize>,
}

pub struct Flow {
    /// In the order of the text, so the entry is first.
    pub(super) blocks: Vec<BasicBlock>,
}

impl Flow {
    pub fn new(body: &Body) -> Result<Self> {
        let mut bounds = vec![0, body.statements.len()];
        for (index, statement) in body.statements.iter().enumerate() {
            match statement.operation() {
                "bra" => bounds.extend([index + 1, body.branch_target(statement)?]),
                "ret" | "exit" => bounds.push(index + 1),
                _ => {}
            }
        }
        bounds.sort_unstable();
        bounds.dedup();

        let mut blocks = Vec::new();
        for statements in bounds.windows(2).map(|pair| pair[0]..pair[1]) {
            let last = &body.statements[statements.end - 1];
            let mut successors = Vec::new();
            if last.guard.is_some() || !matches!(last.operation(), "bra" | "ret" | "exit") {
                successors.push(blocks.len() + 1);
            }
            if last.operation() == "bra" {
                let target = body.branch_target(last)?;
                successors.push(bounds.partition_point(|&start| start < target));
            }
            blocks.push(BasicBlock { statements, successors });
        }
        Ok(Self { blocks })
    }

    /// Ranks the statements so that each comes after all that lead to it, other than round a loop.
    ///
    /// A warp that always advances its lowest-ranked lanes reconverges where its paths meet. The
    /// order of the text does not serve, because compilers move unlikely blocks to the end.
    pub fn ranks(&self) -> Vec<u32> {
        let edges = self.forward_edges();
        let mut unranked_predecessors = vec![0; self.blocks.len()];
        for &successor in edges.iter().flatten() {
            unranked_predecessors[successor] += 1;
        }

        let mut ranks = vec![0; self.blocks.last().map_or(0, |block| block.statements.end)];
        let mut next_rank = 0;
        let mut ready = BinaryHeap::from([Reverse(0)]);
        while let Some(Reverse(block)) = ready.pop() {
            for statement in self.blocks[block].statements.clone() {
                ranks[statement] = next_rank;
                next_rank += 1;
            }
            for &successor in &edges[block] {
                unranked_predecessors[successor] -= 1;
                if unranked_predecessors[successor] == 0 {
                    ready.push(Reverse(successor));
                }
            }
        }
        ranks
    }

    /// Each block's successors, without the edges that close a loop in a depth-first search.
    fn forward_edges(&self) -> Vec<Vec<usize>> {
        #[derive(Clone, PartialEq)]
        enum Visit {
            New,
            Open,
            Closed,
        }
        let mut edges = vec![Vec::new(); self.blocks.len()];
        let mut visits = vec![Visit::New; self.blocks.len()];
        let mut stack = vec![(0, self.blocks[0].successors.iter())];
        while let Some((block, successors)) = stack.last_mut() {
            visits[*block] = Visit::Open;
            let Some(&successor) = successors.next() else {
                visits[*block] = Visit::Closed;
                stack.pop();
                continue;
            };
            if visits[successor] != Visit::Open {
                edges[*block].push(successor);
            }
            if visits[successor] == Visit::New {
                stack.push((successor, self.blocks[successor].successors.iter()));
            }
        }
        edges
    }
}
