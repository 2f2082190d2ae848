import type { NodeOptions } from '../../src/core/adapters.js';
import { decode } from '../../src/core/encoding/fields.js';
import {
  type CloseOrdering,
  createFileClient,
  createSiteServer,
  type FileClient,
} from '../../src/final-writer/index.js';
import { codec } from '../../src/final-writer/wire.js';
import { decodeFrame } from '../../src/link/frame.js';
import { FILE_TICKS, FILES, type Process, type System, WIDE_TICKS, type World } from './world.js';

const CONTENT = new Uint8Array(64);

/** The real clients and servers, with default options, over the real link. Sites form a binary tree. */
export function finalWriter(ordering: CloseOrdering): System {
  return async (world) => {
    const { servers, simulation } = world;
    const links = servers.slice(1).map(({ id, site }) => [id, `s${(site - 1) >> 1}`, WIDE_TICKS] as const);
    const fail = (error: unknown): void => simulation.fail(error);
    for (const server of servers) createSiteServer({ ...start(world, server), links, ordering }).on('error', fail);
    const clients = new Map<Process, FileClient>();
    for (const client of world.clients) {
      clients.set(client, createFileClient({ ...start(world, client), server: `s${client.site}` }).on('error', fail));
    }
    const clientOf = (process: Process | undefined): FileClient => clients.get(process as Process) as FileClient;

    for (let file = 0; file < FILES; file++) {
      const near = world.clients.filter(({ site }) => site === world.homeOf(file).site);
      await clientOf(near[Math.floor(file / servers.length) % near.length]).writeFile(`/${file}`, CONTENT);
    }
    await connectAll(world, [...clients.values()]);

    return async (client, path, write) => {
      const file = await clientOf(client).open(`/${path}`);
      if (file.data?.length !== CONTENT.length) throw new Error(`/${path} was opened without its content`);
      if (write) file.write(CONTENT);
      return (await file.close()).outcome !== 'superseded';
    };
  };
}

/**
 * Has each pair of clients exchange a file, so that the link has a session between them. The paper, and so each
 * baseline, takes connections for granted.
 */
async function connectAll({ simulation, servers }: World, clients: readonly FileClient[]): Promise<void> {
  for (const [index, writer] of clients.entries()) {
    const paths = clients.slice(0, index).map((_, reader) => `/hello/${index}/${reader}`);
    await Promise.all(paths.map((path) => writer.writeFile(path, CONTENT)));
  }
  // Time for the news to pass every server.
  await simulation.sleep(1000 * servers.length);
  await Promise.all(
    clients.map(async (reader, index) => {
      for (let writer = index + 1; writer < clients.length; writer++) {
        if (!(await reader.readFile(`/hello/${writer}/${index}`))) throw new Error('the sites have not converged');
      }
    }),
  );
}

/** A host on which a frame takes effect only when the process has spent the ticks that its messages cost. */
function start(world: World, process: Process): NodeOptions {
  const { options } = world.simulation.start(process.id);
  return {
    ...options,
    transport: {
      ...options.transport,
      listen: (receiver) =>
        options.transport.listen((from, frame) => {
          const types = typesIn(frame);
          const wide = world.isWide(from, process.id);
          if (wide) world.tally.wideFrames++;
          if (types.every(isLease)) world.tally[wide ? 'wideLinkFrames' : 'localLinkFrames']++;
          const ticks = types.reduce((sum, type) => sum + ticksOf(type), 0);
          world.occupy(process, ticks, () => receiver(from, frame));
        }),
      observe: (from, { type }) => {
        // As in the baselines, a file is one message.
        if (!isLease(type) && (type === 'transfer-start' || !type.startsWith('transfer-')))
          world.count(from, process.id);
      },
    },
  };
}

function typesIn(bytes: Uint8Array): string[] {
  const frame = decodeFrame(bytes);
  if (typeof frame === 'string') throw new Error(`a frame is ${frame}`);
  return (frame.segment?.messages ?? []).map((message) => decode(codec, message)?.type ?? '');
}

function ticksOf(type: string): number {
  if (type === 'transfer-piece') return FILE_TICKS;
  return type.startsWith('transfer-') ? 0 : 1;
}

function isLease(type: string): boolean {
  return type.startsWith('lease-');
}
