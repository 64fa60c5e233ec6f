// Keeps the speakers fed a little ahead, and knows which moment of the take is sounding.

import { Renderer } from "./sound.js";
import { change, state } from "./state.js";

const [BLOCK, AHEAD, LEAD] = [0.03, 0.25, 0.03]; // seconds
let context = null;
let run = null;

/** Whether the take is playing. A note that sounds because it was touched does not count. */
export const isPlaying = () => Boolean(run?.transport);

/** The time that is sounding, or null. */
export function playhead() {
  if (!run) return null;
  const now = context.currentTime - (context.outputLatency ?? 0);
  const block = run.blocks.findLast(({ at }) => at <= now);
  if (!block) return run.blocks[0]?.time ?? run.renderer.time;
  return block.time + Math.min(now - block.at, BLOCK) * block.speed;
}

export function play([start, end], { loop = false, transport = true } = {}) {
  stop();
  const { take } = state;
  const sampleRate = take.rate ?? 48000; // the take's own, so that blocks join without a seam
  if (context?.sampleRate !== sampleRate) {
    context?.close();
    context = new AudioContext({ sampleRate });
  }
  context.resume();
  const span = [Math.max(start, 0), Math.min(end, take.seconds)];
  const renderer = () => new Renderer(take, sampleRate, ...span);
  run = { again: loop && renderer, renderer: renderer(), transport, blocks: [], frame: 0 };
  run.output = new GainNode(context);
  run.output.connect(context.destination);
  run.timer = setInterval(feed, 25);
  feed();
  change();
}

export function stop() {
  if (!run) return;
  const { output, timer } = run;
  clearInterval(timer);
  output.gain.setTargetAtTime(0, context.currentTime, 0.004);
  setTimeout(() => output.disconnect(), 1000 * AHEAD);
  run = null;
  change();
}

/** Let a span be heard, unless the take is playing. */
export function audition(span) {
  if (state.audition && !isPlaying()) play(span, { transport: false });
}

function feed() {
  const { currentTime: now, sampleRate: rate } = context;
  run.blocks = run.blocks.filter(({ at }, i, all) => at > now - 1 || i === all.length - 1);
  while (run.frame < (now + AHEAD) * rate) {
    if (run.renderer.time >= run.renderer.end) {
      if (!run.again) return run.frame < now * rate ? stop() : undefined;
      run.renderer = run.again();
    }
    const { time } = run.renderer;
    const samples = run.renderer.render(Math.round(BLOCK * rate));
    if (!samples) return;
    if (run.frame <= now * rate) run.frame = Math.ceil((now + LEAD) * rate);
    const buffer = new AudioBuffer({ length: samples.length, sampleRate: rate });
    buffer.copyToChannel(samples, 0);
    const source = new AudioBufferSourceNode(context, { buffer });
    source.connect(run.output);
    source.start(run.frame / rate);
    run.blocks.push({ at: run.frame / rate, time, speed: state.speed });
    run.frame += samples.length;
  }
}
