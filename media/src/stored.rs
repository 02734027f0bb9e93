//! A recorded segment: any frames of any tracks, with a table that can be read without them.
//!
//! ```text
//! "weir"  version  description count (2)  frame count (4)
//! for each description:  length (4)  the tracks, as relays get them
//! for each frame:        description (2)  track  key  decode time (8)  offset (4)  duration (4)  size (4)
//! the frames' data
//! ```

use bytes::{Buf, BufMut, Bytes};

use crate::{
    Frame, MediaError, Sample, Tracks,
    sample::{read_tracks, write_tracks},
    stamp::MAX_TIME,
    take,
};

const MAGIC: &[u8] = b"weir\x01";

/// Takes at most 65,535 frames. Returns the file, and the length of its table.
pub fn write(samples: &[Sample]) -> (Vec<u8>, usize) {
    let runs: Vec<_> = samples.chunk_by(|a, b| a.tracks == b.tracks).collect();
    let mut file = MAGIC.to_vec();
    file.put_u16(runs.len() as u16);
    file.put_u32(samples.len() as u32);
    for description in runs.iter().map(|run| write_tracks(&run[0].tracks)) {
        file.put_u32(description.len() as u32);
        file.extend(description);
    }
    for (number, run) in (0..=u16::MAX).zip(&runs) {
        for Sample { frame, .. } in *run {
            file.put_u16(number);
            file.extend([frame.track, frame.is_key.into()]);
            file.put_i64(frame.dts);
            file.put_i32(frame.cts_offset as i32);
            file.put_i32(frame.duration as i32);
            file.put_u32(frame.data.len() as u32);
        }
    }
    let table_bytes = file.len();
    file.reserve_exact(samples.iter().map(|sample| sample.frame.data.len()).sum());
    samples.iter().for_each(|sample| file.extend_from_slice(&sample.frame.data));
    (file, table_bytes)
}

/// Each frame without its data, and the size of that. It leaves `rest` at the first frame's data.
pub fn read_table(rest: &mut &[u8]) -> Result<Vec<(Sample, usize)>, MediaError> {
    if take(rest, MAGIC.len())? != MAGIC {
        return Err(MediaError::NotA("a recorded segment of a known version"));
    }
    let description_count = rest.try_get_u16()?;
    let frame_count = rest.try_get_u32()?;
    let read_description = |_| {
        let length = rest.try_get_u32()?;
        read_tracks(take(rest, length as usize)?)
    };
    let descriptions = (0..description_count).map(read_description).collect::<Result<Vec<Tracks>, _>>()?;
    let read_frame = |_| {
        let tracks = descriptions.get(usize::from(rest.try_get_u16()?)).ok_or(MediaError::Truncated)?.clone();
        let frame = Frame {
            track: rest.try_get_u8()?,
            is_key: rest.try_get_u8()? != 0,
            dts: rest.try_get_i64()?.clamp(0, MAX_TIME),
            cts_offset: rest.try_get_i32()?.into(),
            duration: rest.try_get_i32()?.into(),
            ..Frame::default()
        };
        tracks.get(frame.track).ok_or(MediaError::UnknownTrack(frame.track))?;
        Ok((Sample { tracks, frame }, rest.try_get_u32()? as usize))
    };
    (0..frame_count).map(read_frame).collect()
}

pub fn read(file: &Bytes) -> Result<Vec<Sample>, MediaError> {
    let mut rest = &file[..];
    let table = read_table(&mut rest)?;
    let fill = |(mut sample, size): (Sample, usize)| {
        sample.frame.data = file.slice_ref(take(&mut rest, size)?);
        Ok(sample)
    };
    table.into_iter().map(fill).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Codec, Track, mp4::FileIndex};

    #[test]
    fn frames_come_back_and_a_damaged_file_is_refused_or_indexed_without_a_panic() {
        let mut rng = fastrand::Rng::with_seed(4);
        let track = |id, codec, width| Track { width, ..Track::new(id, codec, Bytes::new()).unwrap() };
        let sets =
            [64, 96].map(|width| Tracks::new(vec![track(0, Codec::Vp8, width), track(1, Codec::Mp3, 0)], Vec::new()));
        for _ in 0..2000 {
            let sample = |number: i64| Sample {
                tracks: sets[usize::from(number > 5)].clone(),
                frame: Frame {
                    track: rng.u8(..2),
                    dts: number * 20_000,
                    cts_offset: rng.i64(-9..9),
                    is_key: rng.bool(),
                    data: vec![rng.u8(..); rng.usize(..9)].into(),
                    ..Frame::default()
                },
            };
            let samples: Vec<_> = (0..10).map(sample).collect();
            let (mut file, table_bytes) = write(&samples);
            assert_eq!(read(&file.clone().into()).unwrap(), samples);
            file[rng.usize(..table_bytes)] = rng.u8(..);
            if let Ok(table) = read_table(&mut &file[..table_bytes]) {
                let mut index = FileIndex::default();
                let _ = index.add(&table, false).and_then(|_| index.add(&table, rng.bool()));
                index.finish(0, None);
            }
        }
    }
}
