import { NestFactory } from '@nestjs/core';
import { memoryNetwork } from 'covey-cache';
import { expect, test, vi } from 'vitest';
import { appModule, PriceService } from '../../examples/nestjs/app.js';

test('two Nest applications share their loads, and agree after a write', async () => {
  const prices = new Map([['tea', 3]]);
  const table = { read: vi.fn(async (id) => prices.get(id)), write: async (id, price) => void prices.set(id, price) };
  const network = memoryNetwork();
  const peers = ['a', 'b'];
  const modules = peers.map((id) => appModule({ transport: network.transport(id), peers }, table));
  const options = { logger: false, abortOnError: false };
  const apps = await Promise.all(modules.map((module) => NestFactory.createApplicationContext(module, options)));
  const [a, b] = apps.map((app) => app.get(PriceService));

  expect([await a.priceOf('tea'), await b.priceOf('tea')]).toEqual([3, 3]);
  expect(table.read).toHaveBeenCalledTimes(1);
  await a.reprice('tea', 4);
  expect([await b.priceOf('tea'), await a.priceOf('tea')]).toEqual([4, 4]);
  expect(table.read).toHaveBeenCalledTimes(2);

  await Promise.all(apps.map((app) => app.close()));
  await expect(a.reprice('tea', 5)).rejects.toMatchObject({ code: 'CLOSED' });
});
