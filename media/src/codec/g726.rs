//! Decodes the ADPCM of ITU-T G.726, which cameras send and no player takes. The names are the recommendation's.

/// For each magnitude of a code: the logarithm of its difference, and its weights W and F.
type Levels = &'static [(i32, i32, i32)];

const ZERO: i32 = -2048;
/// By the size of a code, from 2 bits on.
#[rustfmt::skip]
const LEVELS: [Levels; 4] = [
    &[(116, -22, 0), (365, 439, 7)],
    &[(ZERO, -4, 0), (135, 30, 1), (273, 137, 2), (373, 582, 7)],
    &[(ZERO, -12, 0), (4, 18, 0), (135, 41, 0), (213, 64, 1), (273, 112, 1), (323, 198, 1), (373, 355, 3), (425, 1122, 7)],
    &[
        (ZERO, 14, 0), (-66, 14, 0), (28, 24, 0), (104, 39, 0), (169, 40, 0), (224, 41, 1), (274, 58, 1), (318, 100, 1),
        (358, 141, 1), (395, 179, 1), (429, 219, 2), (459, 280, 3), (488, 358, 4), (514, 440, 5), (539, 529, 6), (566, 696, 6),
    ],
];

/// The predictor multiplies in floating point, with a mantissa of 6 bits.
#[derive(Clone, Copy)]
struct Float {
    sign: i32,
    exponent: i32,
    mantissa: i32,
}

impl Float {
    fn of(value: i32) -> Self {
        let exponent = 32 - value.abs().leading_zeros() as i32;
        let mantissa = if value == 0 { 32 } else { value.abs() << 6 >> exponent };
        Self { sign: if value < 0 { -1 } else { 1 }, exponent, mantissa }
    }

    fn times(self, coefficient: i32) -> i32 {
        let other = Self::of(coefficient >> 2);
        let product = i64::from((self.mantissa * other.mantissa + 48) >> 4) << (self.exponent + other.exponent) >> 19;
        self.sign * other.sign * (product & 0x7fff) as i32
    }
}

pub(crate) struct Decoder {
    bits: u32,
    is_big_endian: bool,
    /// The poles and zeros of the predictor, and the signals and differences that they weigh.
    a: [i32; 2],
    b: [i32; 6],
    sr: [Float; 2],
    dq: [Float; 6],
    /// The signs of the last two signals as the zeros alone predicted them.
    pk: [i32; 2],
    /// The fast and the slow scale factor, and how they are mixed.
    yu: i32,
    yl: i32,
    ap: i32,
    /// The short and the long mean of F.
    dms: i32,
    dml: i32,
    has_tone: bool,
}

impl Decoder {
    /// A code has 2 to 5 bits. RFC 3551 puts the first into a byte's lowest bits, and AAL2 into its highest.
    pub fn new(bits: u8, is_big_endian: bool) -> Self {
        Self {
            bits: bits.clamp(2, 5).into(),
            is_big_endian,
            a: [0; 2],
            b: [0; 6],
            sr: [Float::of(0); 2],
            dq: [Float::of(0); 6],
            pk: [1; 2],
            yu: 544,
            yl: 34816,
            ap: 0,
            dms: 0,
            dml: 0,
            has_tone: false,
        }
    }

    /// To samples of 16 bits, with the low byte first.
    pub fn decode(&mut self, packed: &[u8]) -> Vec<u8> {
        let mut samples = Vec::with_capacity(packed.len() * 8 / self.bits as usize * 2);
        let (mut store, mut count) = (0u32, 0);
        for byte in packed.iter().copied().map(u32::from) {
            store = if self.is_big_endian { store << 8 | byte } else { store | byte << count };
            count += 8;
            while count >= self.bits {
                count -= self.bits;
                let code = if self.is_big_endian { store >> count } else { store };
                store >>= if self.is_big_endian { 0 } else { self.bits };
                samples.extend(self.sample(code as usize & ((1 << self.bits) - 1)).to_le_bytes());
            }
        }
        samples
    }

    fn sample(&mut self, code: usize) -> i16 {
        let levels = LEVELS[self.bits as usize - 2];
        let (sign, level) = if code < levels.len() { (1, code) } else { (-1, 2 * levels.len() - 1 - code) };
        let (logarithm, w, f) = levels[level];
        let y = (self.yl + (self.yu - (self.yl >> 6)) * (self.ap >> 2).min(64)) >> 6;
        let dql = logarithm + (y >> 2);
        let magnitude = if dql < 0 { 0 } else { (128 + (dql & 127)) << (dql >> 7 & 15) >> 7 };
        let dq = sign * magnitude;
        let zeros: i32 = self.dq.iter().zip(self.b).map(|(dq, b)| dq.times(b)).sum();
        let poles: i32 = self.sr.iter().zip(self.a).map(|(sr, a)| sr.times(a)).sum();
        let sr = i32::from((((zeros + poles) >> 1) + dq) as i16);

        let threshold = if self.yl >> 15 > 9 { 31 << 10 } else { (32 + (self.yl >> 10 & 31)) << (self.yl >> 15) };
        let is_transition = self.has_tone && magnitude > (3 * threshold) >> 2;
        let pk = ((zeros >> 1) + dq).signum();
        if is_transition {
            (self.a, self.b) = Default::default();
        } else {
            self.adapt_predictor(pk, dq.signum());
        }
        self.pk = [if pk < 0 { -1 } else { 1 }, self.pk[0]];
        self.sr = [Float::of(sr), self.sr[0]];
        self.dq.rotate_right(1);
        self.dq[0] = Float { sign, ..Float::of(dq) };
        self.has_tone = self.a[1] < -11776;

        self.dms += (f << 4) + (-self.dms >> 5);
        self.dml += (f << 4) + (-self.dml >> 7);
        let is_changing = y < 1536 || self.has_tone || ((self.dms << 2) - self.dml).abs() >= self.dml >> 3;
        self.ap = if is_transition { 256 } else { self.ap + (-self.ap >> 4) + 32 * i32::from(is_changing) };
        self.yu = (y + w + (-y >> 5)).clamp(544, 5120);
        self.yl += self.yu + (-self.yl >> 6);
        (4 * sr).clamp(i16::MIN.into(), i16::MAX.into()) as i16
    }

    fn adapt_predictor(&mut self, pk: i32, dq_sign: i32) {
        let [a1, a2] = self.a;
        let coupling = ((-a1 * self.pk[0] * pk) >> 5).clamp(-256, 255);
        let a2 = (a2 + 128 * pk * self.pk[1] + coupling - (a2 >> 7)).clamp(-12288, 12288);
        self.a = [(a1 + 192 * pk * self.pk[0] - (a1 >> 8)).clamp(a2 - 15360, 15360 - a2), a2];
        let leak = if self.bits == 5 { 9 } else { 8 };
        for (b, dq) in self.b.iter_mut().zip(self.dq) {
            *b = i32::from((*b + 128 * dq_sign * dq.sign - (*b >> leak)) as i16);
        }
    }
}
