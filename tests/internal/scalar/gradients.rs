//! The two gradients that are not convolutions.

use super::*;

impl Scalar {
    pub(super) fn attention_gradient(&mut self, op: &AttentionGradient) {
        let (qkv, tokens) = (op.forward.qkv, op.forward.qkv.shape.pixels());
        let of_head = |n: usize, head: usize, exponentials: &Vec<Vec<f64>>| -> [Vec<Vec<f64>>; 3] {
            let [q, k, v] = [0, 1, 2].map(|part| self.head(qkv, n, 3 * head + part));
            let g = self.head(op.output_gradient, n, head);
            let table = |width: usize, entry: &dyn Fn(usize, usize) -> f64| -> Vec<Vec<f64>> {
                (0..tokens).map(|i| (0..width).map(|j| entry(i, j)).collect()).collect()
            };
            let totals: Vec<f64> = exponentials.iter().map(|row| row.iter().sum()).collect();
            let p = table(tokens, &|i, j| exponentials[i][j] / totals[i]);
            let dp = table(tokens, &|i, j| sum(HEAD_WIDTH, |c| g[i][c] * v[j][c]));
            let means: Vec<f64> =
                (0..tokens).map(|i| sum(tokens, |j| p[i][j] * dp[i][j])).collect();
            let ds = table(tokens, &|i, j| p[i][j] * (dp[i][j] - means[i]) / 8.0);
            [
                table(HEAD_WIDTH, &|i, c| sum(tokens, |j| ds[i][j] * k[j][c])),
                table(HEAD_WIDTH, &|j, c| sum(tokens, |i| ds[i][j] * q[i][c])),
                table(HEAD_WIDTH, &|j, c| sum(tokens, |i| p[i][j] * g[i][c])),
            ]
        };
        let of_picture = |(n, heads): (usize, &Vec<_>)| {
            heads.iter().enumerate().flat_map(|(head, e)| of_head(n, head, e)).collect()
        };
        let gradients: Vec<Vec<_>> =
            self.exponentials(qkv).iter().enumerate().map(of_picture).collect();
        self.fill(op.qkv_gradient, |_, [n, c, y, x]| {
            gradients[n][c / HEAD_WIDTH][y * qkv.shape.width + x][c % HEAD_WIDTH]
        });
    }

    fn unresampled(&self, buffer: Buffer, resample: Resample, [n, c, y, x]: At) -> f64 {
        match resample {
            Resample::Keep => self.get(buffer, [n, c, y, x]),
            Resample::Down => self.get(buffer, [n, c, y / 2, x / 2]) / 4.0,
            Resample::Up => {
                sum(4, |corner| self.get(buffer, [n, c, 2 * y + corner / 2, 2 * x + corner % 2]))
            }
        }
    }

    pub(super) fn norm_gradient(&mut self, op: &NormGradient) {
        let shape = op.input.first.shape.with_channels(op.input.channels());
        let group_of = |[n, c, ..]: At| n * GROUPS + c / (shape.channels / GROUPS);
        let standardised = |s: &Self, at: At| {
            let [mean, inverse_deviation] =
                [0, 1].map(|i| f64::from(s.0[&op.groups.id][2 * group_of(at) + i]));
            (s.joined(op.input, at) - mean) * inverse_deviation
        };
        let gated = |s: &Self, at: At| {
            let [scale, shift] = s.scale_and_shift(op.activate.affine, at[0], at[1]);
            let u = scale * s.joined(op.input, at) + shift;
            let slope = if op.activate.gate == Gate::Silu {
                sigmoid(u) + u * sigmoid(u) * sigmoid(-u)
            } else {
                1.0
            };
            s.unresampled(op.gradient, op.resample, at) * slope * scale
        };
        let count = (shape.pixels() * shape.channels / GROUPS) as f64;
        let mut means = vec![[0.0; 2]; shape.batch * GROUPS];
        for at in positions(shape) {
            means[group_of(at)][0] += gated(self, at) / count;
            means[group_of(at)][1] += gated(self, at) * standardised(self, at) / count;
        }
        for (output, first_channel) in op.output.parts().zip([0, op.input.first.shape.channels]) {
            self.fill(output, |s, [n, c, y, x]| {
                let at = [n, first_channel + c, y, x];
                let [plain, along] = means[group_of(at)];
                let skip = op.skip.map_or(0.0, |skip| s.unresampled(skip, op.resample, at));
                gated(s, at) - plain - standardised(s, at) * along
                    + skip
                    + s.or_zero(op.stacked.filter(|_| first_channel == 0), at)
            });
        }
    }
}
